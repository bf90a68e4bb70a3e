import { replicaUrlsFrom } from '../../base/options/environment.js'
import { serverSelectorIn, TLS_PARAMETERS } from '../../base/options/inheritance.js'
import { rejectNearMisses } from '../../base/options/near-miss.js'
import { type DriverOptions, readNode } from '../../base/options/node-list.js'
import { invalidOption, OPTION_NAMES, parsePolicy } from '../../base/options/schema.js'
import { parseUrl } from '../../base/options/url.js'

/** The resolver's options for every pool of the program. */
export interface PreloadOptions extends DriverOptions {
  readonly replicas: readonly { readonly url: string }[]
  readonly consistency: string
}

const VARIABLE = 'POSTGRES_RESOLVER_OPTIONS'

/** These would send a pool's writes to a server that the program did not name. */
const REFUSED = ['primary', 'nodes']

const KEPT_PARAMETERS = [...TLS_PARAMETERS, 'sslnegotiation']

/** Reads the environment. Throws INVALID_OPTIONS with the name of the variable, and never with its value. */
export function readVariables(environment: NodeJS.ProcessEnv): PreloadOptions {
  const options = parseOptions(environment[VARIABLE])
  const policy = parsePolicy(options, VARIABLE)
  const listed = 'replicas' in options ? policy.replicas : replicaUrlsFrom(environment)
  const source = 'replicas' in options ? 'replicas' : environment.REPLICA_URLS?.trim() ? 'REPLICA_URLS' : 'REPLICA_URL'
  return {
    // The program may open pools on servers that these replicas have nothing to do with.
    verify_replicas: true,
    // An unmodified program passes no tokens, so only the log can tell it of its other processes' writes.
    consistency: policy.write_log === undefined ? 'strong' : policy.consistency,
    ...options,
    replicas: listed.flatMap((replica, index) => addressesOf(replica, `${source}[${index}]`)),
  }
}

function parseOptions(text: string | undefined): DriverOptions {
  if (!text?.trim()) return {}
  const options = parseJson(text)
  if (typeof options !== 'object' || options === null || Array.isArray(options))
    throw invalidOption(`${VARIABLE} must be a JSON object, such as {"transactions":"split"}.`)
  rejectNearMisses(options, OPTION_NAMES, `${VARIABLE}.`)
  const unknown = Object.keys(options).find((name) => !OPTION_NAMES.includes(name) || REFUSED.includes(name))
  if (unknown !== undefined) throw invalidOption(`${VARIABLE}.${unknown} is not an option that the preload takes.`)
  return options as DriverOptions
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    // The parser's message would quote the text, which may hold a password.
    return undefined
  }
}

/** One node for each host, without the URL's login: each pool uses a replica as its own user, in its own database. */
function addressesOf(replica: unknown, path: string): { url: string }[] {
  const { url = '', name, own, ...fields } = readNode(replica, path, 'a URL, or an object with a url')
  const { addresses, query } = parseUrl(url, path)
  if (addresses.length === 0) throw invalidOption(`${path} names no host.`)
  const unknown = Object.keys(own).find((key) => key !== 'max')
  if (unknown !== undefined) throw invalidOption(`${path}.${unknown} is not an option that the preload takes.`)

  const kept = [...query].filter(([key]) => KEPT_PARAMETERS.includes(key))
  const selector = serverSelectorIn(query.get('options') ?? '')
  if (selector) kept.push(['options', selector])
  return addresses.map(({ host, port }, index) => {
    const hostText = host.startsWith('/') ? encodeURIComponent(host) : host.includes(':') ? `[${host}]` : host
    const search = kept.length > 0 ? `?${new URLSearchParams(kept)}` : ''
    return {
      ...fields,
      ...own,
      name: name && addresses.length > 1 ? `${name}-${index + 1}` : name,
      url: `postgres://${hostText || 'localhost'}${port ? `:${port}` : ''}${search}`,
    }
  })
}
