import { rejectNearMisses } from '../../options/near-miss.js'
import { invalidOption, OPTION_NAMES, type Policy, parsePolicy } from '../../options/schema.js'
import type { Role } from '../../options/types.js'
import type { Settings } from './internals.js'
import {
  type DriverOptions,
  hasAddress,
  inheritanceFrom,
  type NodeSettings,
  resolveFirstArgument,
  resolveNode,
  splitHosts,
} from './nodes.js'
import { isClient, parseSettings } from './settings.js'

export interface ResolvedOptions {
  readonly policy: Policy
  readonly nodes: readonly NodeSettings[]
  /** Asks the user's `nodes` function for the present list. */
  readonly discover: (() => Promise<NodeSettings[]>) | null
  /** The settings that `sql.options` shows. */
  readonly template: Settings
  /** False for a plain client: one server, no probes, no parser. */
  readonly monitored: boolean
}

const MONITOR_OPTIONS = ['nodes', 'health', 'failover', 'failover_timeout']

export function resolveConfig(first: unknown, second: unknown): ResolvedOptions {
  const { url, options } = readArguments(first, second)
  rejectNearMisses(options, OPTION_NAMES, '')
  const policy = parsePolicy(options)
  const shared = Object.fromEntries(Object.entries(options).filter(([key]) => !OPTION_NAMES.includes(key)))

  const isNamed = isClient(first) || Boolean(url?.trim()) || hasAddress(shared)
  const named = isClient(first)
    ? resolveNode(first, 'primary', inheritanceFrom(shared), 'The first argument')
    : resolveFirstArgument(url, shared)
  const resolveAll = (inputs: readonly unknown[], role: Role, option: string, model?: NodeSettings): NodeSettings[] => {
    const specs: NodeSettings[] = []
    for (const [index, input] of Array.from(inputs).entries()) {
      const path = Array.isArray(options[option]) || option === 'nodes' ? `${option}[${index}]` : option
      specs.push(resolveNode(input, role, inheritanceFrom(shared, model ?? specs[0]), path))
    }
    return specs
  }

  let primaries = isNamed || !policy.nodes ? [named] : []
  if (policy.primary !== undefined || ('primary' in options && !isNamed && !policy.nodes)) {
    primaries = resolveAll([policy.primary].flat(), 'primary', 'primary', isNamed ? named : undefined)
    if (primaries.length === 0)
      throw invalidOption('primary must not be an empty array. Give a node, or leave the option out.')
  }
  const listed = Array.isArray(policy.nodes) ? resolveAll(policy.nodes, 'unknown', 'nodes', primaries[0]) : []
  const model = primaries[0] ?? listed[0]
  const all = [...primaries, ...resolveAll(policy.replicas, 'replica', 'replicas', model)]
  all.push(...listed.filter((spec) => !all.some(({ key }) => key === spec.key)))
  rejectSameNames(all)

  const source = typeof policy.nodes === 'function' ? policy.nodes : null
  if (all.length === 0 && !source) throw invalidOption('nodes must not be empty when no other node is given.')
  const discover = async (): Promise<NodeSettings[]> => {
    const found = await source?.()
    if (!Array.isArray(found)) throw invalidOption('the nodes function must return an array of nodes.')
    return resolveAll(found, 'unknown', 'nodes', model).flatMap(splitHosts)
  }

  const monitored = all.length > 1 || MONITOR_OPTIONS.some((name) => options[name] !== undefined)
  return {
    policy,
    nodes: monitored ? all.flatMap(splitHosts) : all,
    discover: source && discover,
    template: model?.settings ?? parseSettings(undefined, shared),
    monitored,
  }
}

function readArguments(first: unknown, second: unknown): { url: string | undefined; options: DriverOptions } {
  const isOptions = typeof first === 'object' && first !== null
  const options = (isOptions ? first : second) ?? {}
  const isUrl = typeof first === 'string' || first === undefined || first === null
  if (
    typeof options !== 'object' ||
    Array.isArray(options) ||
    options instanceof URL ||
    !(isOptions || isUrl || isClient(first))
  ) {
    throw invalidOption('call postgres(url), postgres(url, options) or postgres(options), with the URL in a string.')
  }
  if (isOptions && Object.keys(second ?? {}).some((key) => OPTION_NAMES.includes(key))) {
    throw invalidOption('options go in one object: postgres({ host, replicas }) or postgres(url, { replicas }).')
  }
  return { url: typeof first === 'string' ? first : undefined, options: options as DriverOptions }
}

function rejectSameNames(specs: readonly NodeSettings[]): void {
  const repeated = specs.find(
    ({ name }, index) => name !== undefined && specs.findIndex((spec) => spec.name === name) < index,
  )
  if (repeated) throw invalidOption(`two nodes have the name ${JSON.stringify(repeated.name)}. Give each its own.`)
}
