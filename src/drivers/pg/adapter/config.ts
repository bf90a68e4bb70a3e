import { Socket } from 'node:net'
import pg from 'pg'
import { summarize } from '../../../base/errors.js'
import type { Config, NodeSpec } from '../../../base/options/config.js'
import { type DriverOptions, readNode, resolveNodes, unsetNode } from '../../../base/options/node-list.js'
import { invalidOption } from '../../../base/options/schema.js'
import type { Role } from '../../../base/options/types.js'
import { parseUrl } from '../../../base/options/url.js'
import { PgEndpoint } from './endpoint.js'
import { internalsOf } from './internals.js'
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
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
]
const LOGIN = ['user', 'password', 'database'] as const
const FORMS = "a URL in a string, or an object of pg's options"

export interface PgNode extends NodeSpec {
  readonly endpoint: PgEndpoint
}

export interface PgConfig extends Config {
  readonly nodes: readonly PgNode[]
  /** The node that the others take after. */
  readonly model: PgNode
}

/** A copy of pg's options. A pool hides the password in its own from a spread. */
export function copyOptions(options: object | string | null | undefined): DriverOptions {
  if (typeof options === 'string') return { connectionString: options }
  return options && 'password' in options ? { ...options, password: options.password } : { ...options }
}

/** For a client that will never connect: the user's `stream` function might open a socket. */
export const unconnected = (): Socket => new Socket()

/** Like pg, it reads `options` again for each connection, so that a new password is picked up. */
export function resolveConfig(options: object, defaults: Settings = {}): PgConfig {
  const given = (): DriverOptions => ({ ...copyOptions(options), ...defaults })
  const named = nodeOf({ declared: 'primary' }, () => resolved(given()), 'connectionString')
  const config = resolveNodes<PgNode>(copyOptions(options), ({ connectionString, host, port }) => ({
    isNamed: Boolean(connectionString || host || port),
    named,
    resolve: (input, declared, model, path) => resolveNode(input, declared, path, model?.endpoint.settings ?? given),
    split: (node) => [node],
  }))
  return { ...config, model: config.model ?? named }
}

function resolveNode(input: unknown, declared: Role, path: string, model: () => Settings): PgNode {
  if (input instanceof pg.Pool || input instanceof pg.Client) throw invalidOption(`${path} must be ${FORMS}.`)
  const { url, own, ...fields } = readNode(withUrl(input), path, FORMS)
  const parsed = url?.trim() ? parseUrl(url, path) : null
  if (parsed && parsed.addresses.length > 1)
    throw invalidOption(`${path} has several hosts, and pg takes one. Give each as a node.`)
  // pg would take a missing address for localhost.
  const hasUnsetHost = !parsed && !own.host && ('host' in own || 'url' in Object(withUrl(input)))
  if (hasUnsetHost || !(parsed?.addresses.length || own.host || own.port)) throw unsetNode(path)
  const stated = Object.fromEntries(Object.entries(copyOptions(own)).filter(([, value]) => value !== undefined))

  const settings = (): Settings => {
    const { host, port, connectionString, ...inherited } = model()
    // Some hosted services name the server in this parameter.
    if (/\b(endpoint|project)=/.test(inherited.options ?? '')) inherited.options = undefined
    const fromUrl = parsed ? resolved({ ...inherited, connectionString: url?.trim() }) : inherited
    const unstated = LOGIN.filter((field) => !parsed?.[field]).map((field) => [field, inherited[field]])
    return resolved({ ...fromUrl, ...Object.fromEntries(unstated), ...stated })
  }
  return nodeOf({ ...fields, declared }, settings, path)
}

function withUrl(input: unknown): unknown {
  if (typeof input !== 'object' || input === null || !('connectionString' in input)) return input
  const { connectionString, ...fields } = copyOptions(input)
  return { url: connectionString, ...fields }
}

function resolved(options: Settings): Settings {
  const parameters = internalsOf(new pg.Client({ ...options, stream: unconnected })).connectionParameters
  const fields = RESOLVED.map((field) => [field, Reflect.get(parameters, field)])
  return { ...options, connectionString: undefined, ...Object.fromEntries(fields) }
}

function nodeOf(
  fields: Pick<NodeSpec, 'declared'> & Partial<NodeSpec>,
  settings: () => Settings,
  path: string,
): PgNode {
  try {
    const endpoint = new PgEndpoint(settings)
    const key = `${endpoint.label}/${endpoint.address.database}`
    return { name: undefined, weight: 1, balanced: false, ...fields, key, endpoint }
  } catch (error) {
    throw invalidOption(`${path}: ${summarize(error)}`)
  }
}
