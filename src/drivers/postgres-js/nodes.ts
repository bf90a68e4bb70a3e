import { summarize } from '../../base/errors.js'
import { type DriverOptions, readNode, unsetNode } from '../../base/options/node-list.js'
import { invalidOption } from '../../base/options/schema.js'
import type { Role } from '../../base/options/types.js'
import { type ConnectionUrl, parseUrl } from '../../base/options/url.js'
import { ADDRESS_OPTIONS, type Inheritance, inheritanceFrom, optionsOf } from './inheritance.js'
import type { Client, Settings } from './internals.js'
import { settingsOf } from './internals.js'
import { isClient, kinshipOf, parseSettings } from './settings.js'

/** A node as configured, with its driver settings complete. */
export interface NodeSettings {
  /** The same for two that log in alike at one address. */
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
  readonly url: ConnectionUrl | null
}

export const hasAddress = (options: DriverOptions): boolean => ADDRESS_OPTIONS.some((key) => options[key])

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

/** Proxies choose the server by the user's name, or by the `options` parameter. */
function keyOf(settings: Settings): string {
  const { database, user, connection } = settings
  return JSON.stringify([addressOf(settings), database, typeof user === 'string' ? user : null, connection.options])
}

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
    url: null,
  }
}

function specOf(
  url: ConnectionUrl | null,
  own: DriverOptions,
  inherited: Inheritance,
  declared: Role,
  path: string,
): NodeSettings {
  const query = new URLSearchParams(inherited.query)
  for (const [key, value] of url?.query ?? []) query.set(key, value)
  try {
    const options = { ...optionsOf(url, own, inherited), ...addressOptions(url, own) }
    const settings = parseSettings(query.size > 0 ? `postgres:///?${query}` : undefined, options)
    // The driver has also read it from the environment, where it is meant for the primary.
    if (declared !== 'primary' && !own.target_session_attrs && !query.has('target_session_attrs'))
      settings.target_session_attrs = undefined
    return { ...defaultSpec(settings, declared), query, url }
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
