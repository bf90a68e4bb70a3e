import type { ConnectionUrl } from './url.js'

/**
 * What a node takes from the primary, on every driver. Each setting comes from the first of these that has it:
 *
 * 1. the node's own options;
 * 2. the node's URL, where that differs from the primary's URL;
 * 3. whatever the primary ended up with, unless the setting says which server to reach.
 *
 * So an option that overrules the primary's URL also overrules the same value in a replica's URL.
 */

/** The primary, as far as the rule depends on it. */
export interface Inherited {
  /** The primary's URL as it was written. */
  readonly url: ConnectionUrl | null
  /** The user that the primary logs in as. */
  readonly user: unknown
  /** The primary's `ssl` setting, in its driver's form. */
  readonly ssl: unknown
}

export type Login = { [Field in (typeof LOGIN_FIELDS)[number]]?: string }

const LOGIN_FIELDS = ['user', 'password', 'database'] as const
const TLS_FILES = ['sslrootcert', 'sslcert', 'sslkey']
const OPTIONAL_TLS: unknown[] = ['disable', 'allow', 'prefer']

/** The URL parameters that say how to encrypt. */
export const TLS_PARAMETERS = ['ssl', 'sslmode', ...TLS_FILES]

/** Neon's proxy chooses the server by one of these words in the `options` start-up parameter. */
const SERVER_SELECTOR = /(?<=^|\s)(?:-c\s*|--)?(?:endpoint|project)=\S*/g

/** The parts of the login that a node's URL decides. */
export function loginStatedBy(url: ConnectionUrl | null, primary: Inherited): Login {
  const login: Login = {}
  if (url === null) return login
  // A password that the options give for a user of their own is of no use to another user.
  const needsOwnPassword = Boolean(url.user) && url.user !== primary.url?.user && primary.user !== primary.url?.user
  for (const field of LOGIN_FIELDS)
    if (url[field] && (url[field] !== primary.url?.[field] || (field === 'password' && needsOwnPassword)))
      login[field] = url[field]
  return login
}

/** Whether a node's URL decides its TLS settings. If not, the node has the primary's. */
export function statesOwnTls(url: ConnectionUrl | null, { url: primaryUrl, ssl }: Inherited): boolean {
  const [own, primarys] = [tlsOf(url), tlsOf(primaryUrl)]
  if (own === '' || own === primarys) return false
  // Hosted services put `sslmode=require` in every URL that they print. Such a URL asks for TLS, not for less checking.
  if (own === 'require') return primarys !== '' || !ssl || OPTIONAL_TLS.includes(ssl)
  return !(own === 'verify-full' && primarys === '' && verifiesFully(ssl))
}

/** The mode and the files that a URL names. */
function tlsOf(url: ConnectionUrl | null): string {
  if (url === null) return ''
  const { query } = url
  return [query.get('sslmode') ?? query.get('ssl'), ...TLS_FILES.map((key) => query.get(key))].join('\n').trimEnd()
}

function verifiesFully(ssl: unknown): boolean {
  const { ca, rejectUnauthorized, checkServerIdentity } = Object(ssl)
  return ca !== undefined && rejectUnauthorized !== false && checkServerIdentity === undefined
}

/**
 * A node's `options` start-up parameter. The primary's settings in it, such as `-c search_path=shop`, hold on a node that
 * has none of its own. The words that choose the primary's server never do.
 */
export function startupOptionsOf(own: unknown, primarys: unknown): string | undefined {
  const textOf = (options: unknown): string => (typeof options === 'string' ? options : '')
  const settingsIn = (options: unknown): string => textOf(options).replace(SERVER_SELECTOR, '').trim()
  return (settingsIn(own) ? textOf(own) : `${textOf(own)} ${settingsIn(primarys)}`.trim()) || undefined
}

/** The words in an `options` start-up parameter that choose a server. */
export const serverSelectorIn = (options: string): string => options.match(SERVER_SELECTOR)?.join(' ') ?? ''

/**
 * What tells one node from another. Proxies choose the server by the user's name or by the `options` parameter, so
 * those count beside the address. `transport` names a node that only its own `stream` or `socket` function can reach.
 */
export function nodeKey(address: string, database: unknown, user: unknown, options: unknown, transport = ''): string {
  return JSON.stringify([address, database, typeof user === 'string' ? user : null, options || null, transport])
}
