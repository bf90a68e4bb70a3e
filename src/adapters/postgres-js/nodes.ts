import { summarize } from '../../errors.js'
import { type DriverOptions, readNode, unsetNode } from '../../options/node-list.js'
import { invalidOption } from '../../options/schema.js'
import type { Role } from '../../options/types.js'
import { type ConnectionUrl, parseUrl } from '../../options/url.js'
import type { Client, Settings } from './internals.js'
import { settingsOf } from './internals.js'
import { isClient, kinshipOf, parseSettings } from './settings.js'

/** A node as configured, with its driver settings complete. */
export interface NodeSettings {
  /** The same for two specs of one database on one server. */
  readonly key: string
  readonly name: string | undefined
  readonly declared: Role
  readonly weight: number
  readonly balanced: boolean
  readonly settings: Settings
  /** The user's own client, and whether our queries can run on it. */
  readonly existing: { client: Client; usable: boolean } | null
  /** The parameters in its URL, which other nodes may inherit. */
  readonly query: URLSearchParams
}

/** What a node takes unless it states its own. */
export interface Inheritance {
  readonly options: DriverOptions
  readonly query: URLSearchParams
}

const ADDRESS_OPTIONS = ['host', 'hostname', 'port', 'path']
const SYNONYMS = { user: ['user', 'username'], password: ['pass', 'password'], database: ['database', 'db'] } as const
const TLS_OPTIONS = ['ssl', 'sslnegotiation', 'channel_binding', 'require_auth']
const TLS_PARAMETERS = ['ssl', 'sslmode', 'sslrootcert', 'sslcert', 'sslkey']
/** What shapes results, and so must match a primary that was given as a client. */
const RESULT_OPTIONS = ['types', 'transform', 'connection', 'prepare', 'fetch_types', 'infer']

const without = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key]) => !keys.includes(key)))

const only = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key, value]) => keys.includes(key) && value !== undefined))

export const hasAddress = (options: DriverOptions): boolean => ADDRESS_OPTIONS.some((key) => options[key])

/** The shared driver options, with the login and TLS settings of `primary`, and never its address. */
export function inheritanceFrom(shared: DriverOptions, primary?: NodeSettings): Inheritance {
  const options = without(shared, [...ADDRESS_OPTIONS, 'target_session_attrs'])
  if (!primary) return { options, query: new URLSearchParams() }
  const query = new URLSearchParams(primary.query)
  for (const key of [...TLS_PARAMETERS, 'target_session_attrs']) query.delete(key)
  // Some hosted services name the server in this parameter.
  if (/\b(endpoint|project)=/.test(query.get('options') ?? '')) query.delete('options')
  return {
    options: {
      ...(primary.existing ? only(primary.settings, RESULT_OPTIONS) : {}),
      ...without(options, Object.values(SYNONYMS).flat()),
      ...only(primary.settings, ['user', 'pass', 'database', ...TLS_OPTIONS]),
    },
    query,
  }
}

/** The node that the first argument names. As in the driver, the options overrule the URL. */
export function resolveFirstArgument(url: string | undefined, shared: DriverOptions): NodeSettings {
  const parsed = url?.trim() ? parseUrl(url, 'The first argument') : null
  const spec = specOf(parsed, shared, inheritanceFrom({}), 'primary', 'The first argument')
  // The driver's own reading comes first, quirks included, except for the forms that version 3 cannot take.
  if (!parsed || spec.settings.host.some(isBareIpv6) || /[?&]host=/.test(url ?? '')) return spec
  try {
    const settings = parseSettings(url?.trim(), shared)
    return { ...spec, settings, key: keyOf(settings) }
  } catch {
    return spec
  }
}

export function resolveNode(input: unknown, declared: Role, inherited: Inheritance, path: string): NodeSettings {
  if (isClient(input)) return specOfClient(input, declared, path)
  const { url, own, ...fields } = readNode(
    input,
    path,
    'a URL in a string, an object of driver options or a postgres.js client',
  )

  // The driver would take a missing address for localhost.
  const parsed = url?.trim() ? parseUrl(url, path) : null
  const hasUnsetHost =
    !parsed &&
    !own.path &&
    ('host' in own || typeof input === 'string' || 'url' in (input as object)) &&
    !own.host &&
    !own.hostname
  if (hasUnsetHost || (!parsed?.addresses.length && !hasAddress(own))) throw unsetNode(path)
  return { ...specOf(parsed, own, inherited, declared, path), ...fields }
}

/** One node for each host of a multi-host address, since the monitor must know which server a pool talks to. */
export function splitHosts(spec: NodeSettings): NodeSettings[] {
  const { host: hosts, port: ports } = spec.settings
  if (hosts.length < 2) return [spec]
  const existing = spec.existing && { client: spec.existing.client, usable: false }
  return hosts.map((host, index) => {
    const settings = {
      ...spec.settings,
      host: [host],
      port: [ports[index] ?? ports[0] ?? 5432],
      target_session_attrs: null,
    }
    const declared = spec.declared === 'primary' ? 'unknown' : spec.declared
    return {
      ...spec,
      settings,
      declared,
      existing,
      key: keyOf(settings),
      name: spec.name && `${spec.name}-${index + 1}`,
    }
  })
}

export function addressOf({ path, host, port }: Settings): string {
  return path || `${isBareIpv6(host[0]) ? `[${host[0]}]` : host[0]}:${port[0]}`
}

const keyOf = (settings: Settings): string => `${addressOf(settings)}/${settings.database}`

function defaultSpec(settings: Settings, declared: Role): NodeSettings {
  const query = new URLSearchParams()
  return {
    key: keyOf(settings),
    name: undefined,
    declared,
    weight: 1,
    balanced: false,
    settings,
    existing: null,
    query,
  }
}

function specOf(
  url: ConnectionUrl | null,
  own: DriverOptions,
  inherited: Inheritance,
  declared: Role,
  path: string,
): NodeSettings {
  const stated = Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined))
  let options = { ...inherited.options }
  for (const field of ['user', 'password', 'database'] as const) {
    const names = SYNONYMS[field]
    const isOwn = names.some((name) => own[name])
    if (isOwn || url?.[field]) options = without(options, names)
    if (!isOwn && url?.[field]) options[names[0]] = stated[names[0]] = url[field]
  }
  if (TLS_PARAMETERS.some((key) => url?.query.has(key))) options = without(options, ['ssl'])
  options = without(
    options,
    TLS_OPTIONS.filter((key) => url?.query.has(key)),
  )

  const query = new URLSearchParams(inherited.query)
  for (const [key, value] of url?.query ?? []) query.set(key, value)
  const connection = { ...(options.connection as object), ...(stated.connection as object) }
  try {
    const settings = parseSettings(query.size > 0 ? `postgres:///?${query}` : undefined, {
      ...options,
      // To version 3 an option that is present and undefined is not the same as an absent one.
      ...without(own, Object.keys(options)),
      ...stated,
      ...addressOptions(url, own),
      connection,
    })
    return { ...defaultSpec(settings, declared), query }
  } catch (error) {
    throw invalidOption(`${path}: ${summarize(error)}`)
  }
}

const isBareIpv6 = (host: unknown): host is string => typeof host === 'string' && /^[^,[/]*:[^,]*:[^,]*$/.test(host)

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

function specOfClient(client: Client, declared: Role, path: string): NodeSettings {
  if ('cluster' in client)
    throw invalidOption(`${path} is a resolver client. Give a plain postgres.js client, or a URL.`)
  const kinship = kinshipOf(client)
  if (kinship === 'other-version') {
    throw invalidOption(
      `${path} comes from another major version of postgres.js than the one postgres-resolver imports. Give its URL.`,
    )
  }
  return { ...defaultSpec(settingsOf(client), declared), existing: { client, usable: kinship === 'same' } }
}
