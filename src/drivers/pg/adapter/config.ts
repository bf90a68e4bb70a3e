import { Socket } from 'node:net'
import { summarize } from '../../../base/errors.js'
import type { Config, NodeSpec } from '../../../base/options/config.js'
import { loginStatedBy, nodeKey, startupOptionsOf, statesOwnTls } from '../../../base/options/inheritance.js'
import { type DriverOptions, readNode, resolveNodes, unsetNode } from '../../../base/options/node-list.js'
import { invalidOption } from '../../../base/options/schema.js'
import type { Role } from '../../../base/options/types.js'
import { type ConnectionUrl, parseUrl } from '../../../base/options/url.js'
import { PgEndpoint } from './endpoint.js'
import { internalsOf, type PgModule } from './internals.js'
import type { Settings } from './login.js'

/** What pg works out from the options, a connection string and the environment. */
const RESOLVED = [
  'host',
  'port',
  'user',
  'password',
  'database',
  'ssl',
  'sslnegotiation',
  'options',
  'client_encoding',
  'application_name',
  'fallback_application_name',
  'query_timeout',
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
]
const FORMS = "a URL in a string, or an object of pg's options"

export interface PgNode extends NodeSpec {
  readonly endpoint: PgEndpoint
  /** The node's URL as it was written. */
  readonly url: ConnectionUrl | null
}

export interface PgConfig extends Config {
  readonly nodes: readonly PgNode[]
  /** The node that the others inherit from. */
  readonly model: PgNode
}

/** A copy of pg's options. A pool hides the password in its own from a spread. */
export function copyOptions(options: object | string | null | undefined): DriverOptions {
  if (typeof options === 'string') return { connectionString: options }
  return options && 'password' in options ? { ...options, password: options.password } : { ...options }
}

/** For a client that will never connect: the user's `stream` function might open a socket. */
export const unconnected = (): Socket => new Socket()

/** The nodes read `options` again for each connection, as pg does, so that a new password is picked up. */
export function readConfig(pg: PgModule, options: object, defaults: Settings = {}): PgConfig {
  const given = (): DriverOptions => ({ ...copyOptions(options), ...defaults })
  const url = parseIfUrl(given().connectionString)
  const named = nodeOf(pg, { declared: 'primary', url }, () => resolved(pg, given()), 'connectionString')
  const config = resolveNodes<PgNode>(copyOptions(options), ({ connectionString, host, port }) => ({
    isNamed: Boolean(connectionString || host || port),
    named,
    resolve: (input, declared, model, path) =>
      resolveNode(pg, input, declared, path, model ? inheritedFrom(model) : { url: null, settings: given }),
    split: (node) => [node],
  }))
  return { ...config, model: config.model ?? named }
}

/** What a node takes unless it states its own. */
interface Inheritance {
  readonly url: ConnectionUrl | null
  settings(): Settings
}

/** pg tells a `stream` function no address, so the primary's can be expected to reach only the primary. */
const inheritedFrom = ({ url, endpoint }: PgNode): Inheritance => ({
  url,
  settings: () => ({ ...endpoint.settings(), stream: undefined }),
})

function resolveNode(pg: PgModule, input: unknown, declared: Role, path: string, model: Inheritance): PgNode {
  if (isFunction(Object(input).query)) throw invalidOption(`${path} must be ${FORMS}.`)
  const { url: text, own, name, ...fields } = readNode(withUrl(input), path, FORMS)
  const url = text?.trim() ? parseUrl(text, path) : null
  if (url && url.addresses.length > 1)
    throw invalidOption(`${path} has several hosts, and pg takes one. Give each as a node.`)
  const hasAddress = Boolean(url?.addresses.length || own.host || own.port)
  // pg would take a missing address for localhost.
  const hasUnsetHost = !url && !own.host && ('host' in own || 'url' in Object(withUrl(input)))
  if (!own.stream && (hasUnsetHost || !hasAddress)) throw unsetNode(path)
  const stated = Object.fromEntries(Object.entries(copyOptions(own)).filter(([, value]) => value !== undefined))

  const settings = (): Settings => {
    const { host, port, connectionString, options, ...inherited } = model.settings()
    const { user, password, database, ssl } = inherited
    const primary = { url: model.url, user, ssl }
    return resolved(pg, {
      ...(url ? resolved(pg, { ...inherited, connectionString: text?.trim() }) : inherited),
      ...{ user, password, database, ...loginStatedBy(url, primary) },
      ...(!statesOwnTls(url, primary) && !url?.query.has('sslnegotiation') && { ssl }),
      ...stated,
      options: startupOptionsOf(stated.options ?? url?.query.get('options'), options),
    })
  }
  // A node that is only a `stream` has no address to be known by.
  const transport = hasAddress ? undefined : (name ?? path)
  return nodeOf(pg, { ...fields, name: name ?? transport, declared, url }, settings, path, transport)
}

const isFunction = (value: unknown): boolean => typeof value === 'function'

/** pg also takes connection strings that are no URLs, such as a socket's folder. */
function parseIfUrl(connectionString: unknown): ConnectionUrl | null {
  try {
    return typeof connectionString === 'string' ? parseUrl(connectionString, 'connectionString') : null
  } catch {
    return null
  }
}

function withUrl(input: unknown): unknown {
  if (typeof input !== 'object' || input === null || Array.isArray(input) || input instanceof URL) return input
  const { connectionString, ...fields } = copyOptions(input)
  return 'connectionString' in input ? { url: connectionString, ...fields } : fields
}

function resolved(pg: PgModule, options: Settings): Settings {
  const parameters = internalsOf(new pg.Client({ ...options, stream: unconnected })).connectionParameters
  const fields = RESOLVED.map((field) => [field, Reflect.get(parameters, field)])
  return { ...options, connectionString: undefined, ...Object.fromEntries(fields) }
}

function nodeOf(
  pg: PgModule,
  fields: Pick<PgNode, 'declared' | 'url'> & Partial<NodeSpec>,
  settings: () => Settings,
  path: string,
  transport?: string,
): PgNode {
  try {
    const endpoint = new PgEndpoint(settings, pg)
    const { database, user, options } = endpoint.settings()
    const key = nodeKey(endpoint.label, database, user, options, transport)
    return { name: undefined, weight: 1, balanced: false, ...fields, key, endpoint }
  } catch (error) {
    throw invalidOption(`${path}: ${summarize(error)}`)
  }
}
