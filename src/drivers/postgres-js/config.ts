import type postgres from 'postgres'
import { summarize } from '../../base/errors.js'
import {
  loginStatedBy,
  nodeKey,
  startupOptionsOf,
  statesOwnTls,
  TLS_PARAMETERS,
} from '../../base/options/inheritance.js'
import {
  type DriverOptions,
  type ResolvedNodes,
  readNode,
  resolveNodes,
  unsetNode,
} from '../../base/options/node-list.js'
import { invalidOption, OPTION_NAMES } from '../../base/options/schema.js'
import type { Role } from '../../base/options/types.js'
import { type ConnectionUrl, parseUrl } from '../../base/options/url.js'
import { originalOf } from '../registry.js'
import {
  adoptSettings,
  classesOf,
  type Installation,
  isClient,
  kinshipOf,
  parseSettings,
  withChanges,
} from './installation.js'
import { type Client, handleOf, type Settings, settingsOf } from './internals.js'
import { v3 } from './v3/index.js'
import { v4 } from './v4/index.js'

export interface ResolvedOptions extends Omit<ResolvedNodes<NodeSettings>, 'model'> {
  /** The settings that `sql.options` shows. */
  readonly template: Settings
}

/** A node as configured, with its driver settings complete. */
export interface NodeSettings {
  /** The same for two nodes that log in alike at one address. */
  readonly key: string
  readonly name: string | undefined
  readonly declared: Role
  readonly weight: number
  readonly balanced: boolean
  readonly settings: Settings
  /** The user's own client, and whether our queries can run on it. */
  readonly existing: { client: Client; usable: boolean } | null
  /** The parameters of the node's URL, with those that it has inherited. */
  readonly query: URLSearchParams
  /** The node's URL as it was written. */
  readonly url: ConnectionUrl | null
}

/** What a node takes unless it states its own. `base/options/inheritance.ts` has the rule. */
interface Inheritance {
  readonly installation: Installation
  readonly options: DriverOptions
  readonly query: URLSearchParams
  readonly primary: NodeSettings | undefined
}

const FORMS = 'a URL in a string, an object of driver options or a postgres.js client'
const ADDRESS_OPTIONS = ['host', 'hostname', 'port', 'path']
const SYNONYMS = { user: ['user', 'username'], password: ['pass', 'password'], database: ['database', 'db'] } as const
const HANDSHAKE_OPTIONS = ['sslnegotiation', 'channel_binding', 'require_auth']
/** The options that shape results, and so must match a primary that was given as a client. */
const RESULT_OPTIONS = ['types', 'transform', 'connection', 'prepare', 'fetch_types', 'infer']

const without = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key]) => !keys.includes(key)))

const only = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key, value]) => keys.includes(key) && value !== undefined))

const hasAddress = (options: DriverOptions): boolean => ADDRESS_OPTIONS.some((key) => options[key])

const isBareIpv6 = (host: unknown): host is string => typeof host === 'string' && /^[^,[/]*:[^,]*:[^,]*$/.test(host)

const installed = new WeakMap<object, Installation>()

/** Examines a copy of postgres.js, once. Throws INVALID_OPTIONS for a version that is not supported. */
export function install(driver: typeof postgres): Installation {
  const known = installed.get(driver)
  if (known) return known
  const client = driver({ host: 'localhost', max: 1 })
  const classes = classesOf(handleOf(client))
  const installation = {
    ...classes,
    postgres: driver,
    adapter: classes.major === 3 ? v3 : v4,
    stock: settingsOf(client),
  }
  installed.set(driver, installation)
  return installation
}

/** Reads the arguments of `postgres(url, options)`. */
export function readConfig(driver: typeof postgres, first: unknown, second: unknown): ResolvedOptions {
  const installation = install(originalOf(driver))
  const { url, options } = readArguments(first, second)
  let driverOptions: DriverOptions = {}
  const { model, ...resolved } = resolveNodes<NodeSettings>(options, (shared) => {
    driverOptions = shared
    return {
      isNamed: isClient(first) || Boolean(url?.trim()) || hasAddress(shared),
      named: isClient(first)
        ? nodeOfClient(installation, first, 'primary', 'The first argument')
        : resolveFirstArgument(installation, url, shared),
      resolve: (input, role, model, path) => resolveNode(input, role, inheritanceOf(installation, shared, model), path),
      split: splitHosts,
    }
  })
  return { ...resolved, template: model?.settings ?? parseSettings(installation, undefined, driverOptions) }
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

/** The node that the first argument names. As in the driver, the options overrule the URL. */
function resolveFirstArgument(
  installation: Installation,
  url: string | undefined,
  shared: DriverOptions,
): NodeSettings {
  const parsed = url?.trim() ? parseUrl(url, 'The first argument') : null
  const node = nodeOf(parsed, shared, inheritanceOf(installation, {}, undefined), 'primary', 'The first argument')
  // The driver's own reading comes first, quirks included, except for the forms that version 3 cannot take.
  if (!parsed || node.settings.host.some(isBareIpv6) || /[?&]host=/.test(url ?? '')) return node
  try {
    const settings = parseSettings(installation, url?.trim(), shared)
    return { ...node, settings, key: keyOf(settings) }
  } catch {
    return node
  }
}

function resolveNode(input: unknown, declared: Role, inherited: Inheritance, path: string): NodeSettings {
  if (isClient(input)) return nodeOfClient(inherited.installation, input, declared, path)
  const { url: text, own, ...fields } = readNode(input, path, FORMS)
  const url = text?.trim() ? parseUrl(text, path) : null
  const isAddressed = Boolean(url?.addresses.length) || hasAddress(own)
  // The driver would take a missing address for localhost.
  const namesHost = 'host' in own || typeof input === 'string' || 'url' in (input as object)
  const hasUnsetHost = namesHost && !url && !own.path && !own.host && !own.hostname
  if (!own.socket && (hasUnsetHost || !isAddressed)) throw unsetNode(path)

  const node = { ...nodeOf(url, own, inherited, declared, path), ...fields }
  // A node that is only a `socket` function has no address to be known by.
  const name = fields.name ?? path
  return isAddressed ? node : { ...node, name, key: keyOf(node.settings, name) }
}

function inheritanceOf(installation: Installation, shared: DriverOptions, primary?: NodeSettings): Inheritance {
  const options = without(shared, [...ADDRESS_OPTIONS, 'target_session_attrs'])
  const query = new URLSearchParams(primary?.query)
  if (!primary) return { installation, options, query, primary }
  for (const key of [...TLS_PARAMETERS, 'target_session_attrs', 'options']) query.delete(key)
  // A `socket` function is given the node's address. One that takes no argument can only reach the primary.
  const primarysOnly = Object(options.socket).length > 0 ? [] : ['socket']
  return {
    installation,
    options: {
      ...(primary.existing ? only(primary.settings, RESULT_OPTIONS) : {}),
      ...without(options, [...Object.values(SYNONYMS).flat(), ...primarysOnly]),
      ...only(primary.settings, ['user', 'pass', 'database', 'ssl', ...HANDSHAKE_OPTIONS]),
    },
    query,
    primary,
  }
}

/** A node's options, other than its address. Those that its URL decides are left out, or set to what the URL says. */
function optionsOf(url: ConnectionUrl | null, own: DriverOptions, { options, primary }: Inheritance): DriverOptions {
  const inherited = { url: primary?.url ?? null, user: options.user, ssl: options.ssl }
  const stated = Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined))
  const overruled = HANDSHAKE_OPTIONS.filter(
    (key) => url?.query.has(key) && url.query.get(key) !== inherited.url?.query.get(key),
  )
  if (statesOwnTls(url, inherited)) overruled.push('ssl')
  const login = loginStatedBy(url, inherited)
  for (const field of ['user', 'password', 'database'] as const) {
    const names = SYNONYMS[field]
    const isOwn = names.some((name) => own[name])
    if (isOwn || login[field]) overruled.push(...names)
    if (!isOwn && login[field]) stated[names[0]] = login[field]
  }
  const kept = without(options, overruled)
  return {
    ...kept,
    // To version 3 an option that is present and undefined is not the same as an absent one.
    ...without(own, Object.keys(kept)),
    ...stated,
    connection: { ...(kept.connection as object), ...(stated.connection as object) },
  }
}

function addressOptions(url: ConnectionUrl | null, own: DriverOptions): DriverOptions {
  const given = own.hostname || own.host
  const addresses = isBareIpv6(given) ? [{ host: given, port: undefined }] : (url?.addresses ?? [])
  const [first] = addresses
  const port = own.port || url?.addresses[0]?.port
  if ((given && !isBareIpv6(given)) || !first?.host) return { port }
  if (addresses.length === 1 && !isBareIpv6(first.host)) return { host: first.host, port }
  const ownPorts = own.port ? String(own.port).split(',') : []
  const portAt = (index: number): unknown =>
    ownPorts[index] ?? ownPorts[0] ?? url?.addresses[index]?.port ?? process.env.PGPORT ?? 5432
  return {
    hostname: undefined,
    host: addresses.map(({ host }) => host),
    port: addresses.map((_, index) => Number(portAt(index))),
  }
}

function nodeOf(
  url: ConnectionUrl | null,
  own: DriverOptions,
  inherited: Inheritance,
  declared: Role,
  path: string,
): NodeSettings {
  const { installation, primary } = inherited
  const query = new URLSearchParams(inherited.query)
  for (const [key, value] of url?.query ?? []) query.set(key, value)
  try {
    const options = { ...optionsOf(url, own, inherited), ...addressOptions(url, own) }
    const settings = parseSettings(installation, query.size > 0 ? `postgres:///?${query}` : undefined, options)
    // The driver has also read this option from the environment, where it is meant for the primary.
    if (declared !== 'primary' && !own.target_session_attrs && !query.has('target_session_attrs'))
      settings.target_session_attrs = undefined
    if (primary) {
      const stated = query.get('options') ?? Object(own.connection).options
      const startupOptions = startupOptionsOf(stated, primary.settings.connection.options)
      settings.connection = {
        ...without(settings.connection, ['options']),
        ...(startupOptions && { options: startupOptions }),
      }
    }
    return { ...plainNode(settings, declared), query, url }
  } catch (error) {
    throw invalidOption(`${path}: ${summarize(error)}`)
  }
}

function nodeOfClient(installation: Installation, client: Client, declared: Role, path: string): NodeSettings {
  if ('cluster' in client)
    throw invalidOption(`${path} is a resolver client. Give a plain postgres.js client, or a URL.`)
  const kinship = kinshipOf(installation, client)
  if (kinship === 'other-version') {
    throw invalidOption(
      `${path} comes from another major version of postgres.js than the one postgres-resolver imports. Give its URL.`,
    )
  }
  const existing = { client, usable: kinship === 'same' }
  return { ...plainNode(adoptSettings(installation, client), declared), existing }
}

function plainNode(settings: Settings, declared: Role): NodeSettings {
  const defaults = { name: undefined, weight: 1, balanced: false, existing: null, url: null }
  return { ...defaults, key: keyOf(settings), declared, settings, query: new URLSearchParams() }
}

/** One node for each host of a multi-host address, since the monitor must know which server a pool talks to. */
function splitHosts(node: NodeSettings): NodeSettings[] {
  const { host: hosts, port: ports } = node.settings
  if (hosts.length < 2) return [node]
  const existing = node.existing && { client: node.existing.client, usable: false }
  const declared = node.declared === 'primary' ? 'unknown' : node.declared
  return hosts.map((host, index) => {
    const port = ports[index] ?? ports[0] ?? 5432
    const settings = withChanges(node.settings, { host: [host], port: [port], target_session_attrs: null })
    return {
      ...node,
      settings,
      declared,
      existing,
      key: keyOf(settings),
      name: node.name && `${node.name}-${index + 1}`,
    }
  })
}

export function addressOf({ path, host, port }: Settings): string {
  return path || `${isBareIpv6(host[0]) ? `[${host[0]}]` : host[0]}:${port[0]}`
}

function keyOf(settings: Settings, transport?: string): string {
  return nodeKey(addressOf(settings), settings.database, settings.user, settings.connection.options, transport)
}
