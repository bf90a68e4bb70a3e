import { isDisabled } from './environment.js'
import { rejectNearMisses } from './near-miss.js'
import { invalidOption, OPTION_NAMES, type Policy, parsePolicy } from './schema.js'
import type { Role } from './types.js'
import { warnOfMilliseconds, warnOfOption } from './warnings.js'

export type DriverOptions = Record<string, unknown>

interface Keyed {
  readonly key: string
  readonly name: string | undefined
}

/** How an adapter reads the nodes of one client. */
export interface NodeReader<Node extends Keyed> {
  /** Whether the driver's own arguments give an address. */
  readonly isNamed: boolean
  /** The node that the driver's own arguments name, or else the driver's default. */
  readonly named: Node
  /** Reads one node, which inherits from `model` as `inheritance.ts` describes. */
  resolve(input: unknown, declared: Role, model: Node | undefined, path: string): Node
  /** One node for each host of an address that has several. */
  split(node: Node): Node[]
}

export interface ResolvedNodes<Node> {
  readonly policy: Policy
  readonly nodes: readonly Node[]
  /** Asks the user's `nodes` function for the present list. */
  readonly discover: (() => Promise<Node[]>) | null
  /** The node that the others inherit from: the primary, or else the first that is listed. */
  readonly model: Node | undefined
  /** False for a plain client: one server, no probes, no parser. */
  readonly monitored: boolean
  readonly verifiesReplicas: boolean
}

/**
 * The key under which the preload passes a function that gives the resolver's options. The other keys are then the
 * driver's alone: an unmodified program may have its own meaning for a `logger` or a `retry` among them.
 */
export const PRELOADED = 'postgres-resolver/register'

const MONITOR_OPTIONS = ['nodes', 'health', 'failover', 'failover_timeout']

/** What `POSTGRES_RESOLVER_DISABLED` overrules. */
const WITHOUT_OFFLOAD = {
  write_log: undefined,
  fallback: true,
  transactions: 'primary',
  read_only_transactions: 'primary',
} as const

/** Checks the resolver's options and lists the nodes. `createReader` gets the options that are the driver's. */
export function resolveNodes<Node extends Keyed>(
  given: DriverOptions,
  createReader: (shared: DriverOptions) => NodeReader<Node>,
): ResolvedNodes<Node> {
  const options = (given[PRELOADED] as (() => DriverOptions) | undefined)?.() ?? given
  rejectNearMisses(options, OPTION_NAMES, '')
  let policy = parsePolicy(options)
  warnOfMilliseconds(policy)
  rejectUrlAsHost(options, '')
  const { isNamed, named, resolve, split } = createReader(
    Object.fromEntries(Object.entries(given).filter(([key]) => key !== PRELOADED && !OPTION_NAMES.includes(key))),
  )
  const resolveAll = (inputs: readonly unknown[], role: Role, option: string, model?: Node): Node[] => {
    const nodes: Node[] = []
    for (const [index, input] of Array.from(inputs).entries()) {
      const path = Array.isArray(options[option]) || option !== 'primary' ? `${option}[${index}]` : option
      nodes.push(resolve(input, role, model ?? nodes[0], path))
    }
    return nodes
  }

  let primaries = isNamed || !policy.nodes ? [named] : []
  if (policy.primary !== undefined || ('primary' in options && !isNamed && !policy.nodes)) {
    primaries = resolveAll([policy.primary].flat(), 'primary', 'primary', isNamed ? named : undefined)
    if (primaries.length === 0)
      throw invalidOption('primary must not be an empty array. Give a node, or leave the option out.')
  }
  const [primary] = primaries
  if (isDisabled() && primary) {
    // The other nodes are not even checked: the switch must also help where one of them is misconfigured.
    const plain = { ...policy, ...WITHOUT_OFFLOAD, replicas: [], nodes: undefined }
    return {
      policy: plain,
      nodes: [primary],
      discover: null,
      model: primary,
      monitored: false,
      verifiesReplicas: false,
    }
  }
  if (isDisabled()) {
    warnOfOption(
      policy,
      'POSTGRES_RESOLVER_DISABLED is set, but no primary is configured. The nodes are still probed to find it, and no read is offloaded.',
    )
    policy = { ...policy, ...WITHOUT_OFFLOAD, offload: 0 }
  }
  const listed = Array.isArray(policy.nodes) ? resolveAll(policy.nodes, 'unknown', 'nodes', primaries[0]) : []
  const model = primaries[0] ?? listed[0]
  const all = [...primaries, ...resolveAll(policy.replicas, 'replica', 'replicas', model)]
  all.push(...listed.filter((node) => !all.some(({ key }) => key === node.key)))
  rejectSameNames(all)

  const source = typeof policy.nodes === 'function' ? policy.nodes : null
  if (all.length === 0 && !source) throw invalidOption('nodes must not be empty when no other node is given.')
  const discover = async (): Promise<Node[]> => {
    const found = await source?.()
    if (!Array.isArray(found)) throw invalidOption('the nodes function must return an array of nodes.')
    return resolveAll(found, 'unknown', 'nodes', model).flatMap(split)
  }

  // A process with no replica of its own must still announce its writes to those that share its log.
  const monitored =
    all.length > 1 || policy.write_log !== undefined || MONITOR_OPTIONS.some((name) => options[name] !== undefined)
  return {
    policy,
    nodes: monitored ? all.flatMap(split) : all,
    discover: source && discover,
    model,
    monitored,
    verifiesReplicas: policy.verify_replicas,
  }
}

export interface ReadNode {
  readonly url: string | undefined
  readonly name: string | undefined
  readonly weight: number
  readonly balanced: boolean
  /** The node's other fields, which are options of the driver. */
  readonly own: DriverOptions
}

export function unsetNode(path: string): Error {
  return invalidOption(`${path} has no address. Is its environment variable set? Give a URL, or leave the node out.`)
}

/** Checks the fields that a node has on every driver. `forms` says what the driver takes for a node. */
export function readNode(input: unknown, path: string, forms: string): ReadNode {
  const fields = typeof input === 'string' ? { url: input } : input
  if (fields === undefined || fields === null) throw unsetNode(path)
  if (typeof fields !== 'object' || Array.isArray(fields) || fields instanceof URL)
    throw invalidOption(`${path} must be ${forms}.`)
  rejectNearMisses(fields, ['url', 'name', 'weight', 'balanced'], `${path}.`)
  rejectUrlAsHost(fields as DriverOptions, `${path}.`)

  const { url, name, weight = 1, balanced = false, ...own } = fields as DriverOptions
  if (url !== undefined && typeof url !== 'string') throw invalidOption(`${path}.url must be a string.`)
  if (name !== undefined && (typeof name !== 'string' || !name))
    throw invalidOption(`${path}.name must be a string that is not empty.`)
  if (typeof weight !== 'number' || !Number.isFinite(weight) || weight <= 0)
    throw invalidOption(`${path}.weight must be a number above 0.`)
  if (typeof balanced !== 'boolean') throw invalidOption(`${path}.balanced must be true or false.`)
  return { url, name, weight, balanced, own }
}

/** A host is shown in the status and the log, so a URL in its place would give the password away. */
function rejectUrlAsHost(options: DriverOptions, path: string): void {
  for (const name of ['host', 'hostname'])
    if ([options[name]].flat().some((host) => typeof host === 'string' && /^[^/@].*(@|:\/\/)/s.test(host)))
      throw invalidOption(
        `${path}${name} must be a host's name or address. Give a URL as ${path ? `${path}url` : 'the connection string'}.`,
      )
}

function rejectSameNames(nodes: readonly Keyed[]): void {
  const repeated = nodes.find(
    ({ name }, index) => name !== undefined && nodes.findIndex((node) => node.name === name) < index,
  )
  if (repeated) throw invalidOption(`two nodes have the name ${JSON.stringify(repeated.name)}. Give each its own.`)
}
