import { stringifySetCookie } from 'cookie'
import { invalidOption } from '../../base/options/schema.js'
import { checkOptions, oneOf, type Rules } from '../../execution/scope/options.js'

export interface CookieOptions {
  /** `read_after` by default. */
  name?: string | undefined
  domain?: string | undefined
  /** `/` by default. */
  path?: string | undefined
  /** Seconds. By default a little more than the client's `max_lag`. */
  maxAge?: number | undefined
  /** True by default. */
  httpOnly?: boolean | undefined
  /** `'lax'` by default. */
  sameSite?: 'lax' | 'strict' | 'none' | boolean | undefined
  secure?: boolean | undefined
  partitioned?: boolean | undefined
  priority?: 'low' | 'medium' | 'high' | undefined
}

export interface HttpOptions {
  /** The cookie that carries the token: its name, its attributes, or `false` for none. */
  cookie?: string | CookieOptions | false | undefined
  /** The header that carries the token both ways, or `false` for none. `x-read-after` by default. */
  header?: string | false | undefined
  /** A request waits only for its token and its own writes, and not for those of other requests in this process. */
  own_writes_only?: boolean | undefined
}

export interface HttpPolicy {
  readonly cookie: { readonly name: string; serialize(token: string, suffix?: string): string } | null
  readonly header: string | null
  readonly ownWritesOnly: boolean
}

/** A replica's lag is measured from time to time, so it can be over `max_lag` for a moment and still get reads. */
const MAX_AGE_MARGIN = 5
/** The longest life that browsers give a cookie. */
const MAX_AGE_LIMIT = 400 * 24 * 3600

const isName = (value: unknown): boolean => typeof value === 'string' && /^[\w!#$%&'*+.^`|~-]+$/.test(value)
const TEXT: Rules[string] = [(value) => typeof value === 'string', 'a string']
const FLAG = oneOf([true, false])

const RULES: Rules = {
  cookie: [
    (value) => value === false || isName(value) || (typeof value === 'object' && value !== null),
    "a cookie's name, an object of attributes or false",
  ],
  header: [(value) => value === false || isName(value), "a header's name or false"],
  own_writes_only: FLAG,
}

const COOKIE_RULES: Rules = {
  name: [isName, "a cookie's name"],
  domain: TEXT,
  path: TEXT,
  maxAge: [(value) => Number.isInteger(value) && Number(value) > 0, 'a whole number of seconds, 1 or more'],
  httpOnly: FLAG,
  sameSite: oneOf(['lax', 'strict', 'none', true, false]),
  secure: FLAG,
  partitioned: FLAG,
  priority: oneOf(['low', 'medium', 'high']),
}

function cookieOf(member: string, options: CookieOptions, maxLag: number): HttpPolicy['cookie'] {
  checkOptions(`the cookie of ${member}`, options, COOKIE_RULES)
  const name = options.name ?? 'read_after'
  const attributes = {
    path: '/',
    httpOnly: true,
    sameSite: 'lax' as const,
    maxAge: Math.min(Math.ceil(maxLag) + MAX_AGE_MARGIN, MAX_AGE_LIMIT),
    // Browsers drop these cookies in silence unless they are Secure.
    secure: options.sameSite === 'none' || options.partitioned === true || /^__(Host|Secure)-/i.test(name),
    ...Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)),
  }
  const serialize = (value: string, suffix = ''): string =>
    stringifySetCookie({ ...attributes, name: name + suffix, value })
  try {
    serialize('')
  } catch (error) {
    throw invalidOption(`the cookie of ${member} cannot be written: ${(error as Error).message}.`)
  }
  return { name, serialize }
}

export function resolveHttpOptions(member: string, options: HttpOptions, maxLag: number): HttpPolicy {
  checkOptions(member, options, RULES)
  const { cookie = {}, header = 'x-read-after' } = options
  if (cookie === false && header === false) throw invalidOption(`${member} needs a cookie or a header for the token.`)
  return {
    cookie: cookie === false ? null : cookieOf(member, typeof cookie === 'string' ? { name: cookie } : cookie, maxLag),
    header: header === false ? null : header.toLowerCase(),
    ownWritesOnly: options.own_writes_only === true,
  }
}
