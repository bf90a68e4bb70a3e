import type { DriverOptions } from '../../base/options/node-list.js'
import type { ConnectionUrl } from '../../base/options/url.js'
import type { Settings } from './internals.js'

/** What a node takes unless it states its own. */
export interface Inheritance {
  readonly options: DriverOptions
  readonly query: URLSearchParams
  /** The primary's URL as it was written. */
  readonly url: ConnectionUrl | null
}

/** The node that the others take after. */
interface Model {
  readonly settings: Settings
  readonly existing: object | null
  readonly query: URLSearchParams
  readonly url: ConnectionUrl | null
}

export const ADDRESS_OPTIONS = ['host', 'hostname', 'port', 'path']
const SYNONYMS = { user: ['user', 'username'], password: ['pass', 'password'], database: ['database', 'db'] } as const
const TLS_OPTIONS = ['ssl', 'sslnegotiation', 'channel_binding', 'require_auth']
const TLS_FILES = ['sslrootcert', 'sslcert', 'sslkey']
const TLS_PARAMETERS = ['ssl', 'sslmode', ...TLS_FILES]
const OPTIONAL_TLS = ['disable', 'allow', 'prefer']
/** What shapes results, and so must match a primary that was given as a client. */
const RESULT_OPTIONS = ['types', 'transform', 'connection', 'prepare', 'fetch_types', 'infer']

const without = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key]) => !keys.includes(key)))

const only = (options: object, keys: readonly string[]): DriverOptions =>
  Object.fromEntries(Object.entries(options).filter(([key, value]) => keys.includes(key) && value !== undefined))

/** The shared driver options, with the login and TLS settings of `primary`, and never its address. */
export function inheritanceFrom(shared: DriverOptions, primary?: Model): Inheritance {
  const options = without(shared, [...ADDRESS_OPTIONS, 'target_session_attrs'])
  if (!primary) return { options, query: new URLSearchParams(), url: null }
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
    url: primary.url,
  }
}

/**
 * A node's options, other than its address. Where its URL says the same as the primary's, it gets what the primary
 * ended up with, so an option that overrules the one URL overrules the other.
 */
export function optionsOf(url: ConnectionUrl | null, own: DriverOptions, inherited: Inheritance): DriverOptions {
  const stated = Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined))
  let options = inherited.options
  // A password goes with its user, so one that was given for a user of the options' own is of no use to another.
  const hasOtherLogin = Boolean(url?.user) && url?.user !== inherited.url?.user && options.user !== inherited.url?.user
  for (const field of ['user', 'password', 'database'] as const) {
    const names = SYNONYMS[field]
    const isOwn = names.some((name) => own[name])
    const differs =
      Boolean(url?.[field]) && (url?.[field] !== inherited.url?.[field] || (field === 'password' && hasOtherLogin))
    if (isOwn || differs) options = without(options, names)
    if (!isOwn && differs) stated[names[0]] = url?.[field]
  }
  if (url) options = without(options, ownTlsOptions(url.query, inherited))
  return {
    ...options,
    // To version 3 an option that is present and undefined is not the same as an absent one.
    ...without(own, Object.keys(options)),
    ...stated,
    connection: { ...(options.connection as object), ...(stated.connection as object) },
  }
}

/** The TLS options that a node's URL decides for itself. */
function ownTlsOptions(query: URLSearchParams, { url, options }: Inheritance): string[] {
  const [ours, primarys] = [tlsOf(query), url ? tlsOf(url.query) : '']
  // Services put `sslmode=require` in every URL that they print. It asks for TLS, not for less than the options do.
  const onlyAsks =
    ours === 'require' && primarys === '' && Boolean(options.ssl) && !OPTIONAL_TLS.includes(options.ssl as string)
  const others = TLS_OPTIONS.filter((key) => key !== 'ssl' && query.has(key) && query.get(key) !== url?.query.get(key))
  return ours === '' || ours === primarys || onlyAsks ? others : ['ssl', ...others]
}

/** The mode and the files that a URL names. */
const tlsOf = (query: URLSearchParams): string =>
  [query.get('sslmode') ?? query.get('ssl'), ...TLS_FILES.map((key) => query.get(key))].join('\n').trimEnd()
