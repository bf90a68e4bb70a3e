import { invalidOption } from './schema.js'

export interface Address {
  host: string
  port: number | undefined
}

/** A connection URL in parts. A part that the URL leaves out is empty. */
export interface ConnectionUrl {
  addresses: Address[]
  user: string
  password: string
  database: string
  query: URLSearchParams
}

const SHAPE = /^[a-z][a-z0-9+.-]*:\/\/(?:([^/?]*)@)?([^/?@#]*)(?:\/([^?#]*))?(?:\?([^#]*))?(?:#.*)?$/is
const ADDRESS = /^(?:\[([^\]]+)\]|([^:\s[\]]*))(?::(\d{0,5}))?$/

/** Reads a URL alike for both driver versions: 3 cannot take an IPv6 address, or a host given in the query. */
export function parseUrl(text: string, path: string): ConnectionUrl {
  const malformed = (): Error =>
    invalidOption(
      `${path} is not a connection URL. Write postgres://user:password@host:port/database, and percent-encode any / or ? in the password.`,
    )
  if (/[,;\s]postgres(ql)?:\/\//i.test(text.trim()))
    throw invalidOption(`${path} holds several URLs. Give each as a node of its own, such as with split(',').`)
  const parts = SHAPE.exec(text.trim())
  if (!parts) throw malformed()
  const [, userInfo = '', hosts = '', database = '', search = ''] = parts
  // A bare / in a password would put the start of it in the address, and so in messages.
  if (!userInfo && hosts.includes(':') && database.includes('@')) throw malformed()
  const query = new URLSearchParams(search)
  const take = (key: string): string => {
    const value = query.get(key) ?? ''
    query.delete(key)
    return value
  }

  const [hostInQuery, portsInQuery] = [take('host'), take('port').split(',')]
  const addresses = (hostInQuery || hosts).split(',').flatMap((entry, index): Address[] => {
    // A socket's folder may have colons in its name.
    const address = entry.startsWith('/') ? [entry, entry] : ADDRESS.exec(entry)
    if (!address) throw malformed()
    const portText = (portsInQuery[index] ?? portsInQuery[0]) || address[3]
    const port = portText ? Number(portText) : undefined
    if (port !== undefined && !(port >= 1 && port <= 65535)) throw malformed()
    const host = decode(address[1] ?? address[2] ?? '')
    return host || port ? [{ host, port }] : []
  })

  const [user = '', ...password] = userInfo.split(':')
  return {
    addresses,
    user: take('user') || decode(user),
    password: take('password') || decode(password.join(':')),
    database: take('dbname') || decode(database),
    query,
  }
}

/** A lone % in a pasted password stands for itself. */
function decode(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}
