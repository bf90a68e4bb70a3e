import { parseCookie } from 'cookie'
import { clearTimeout, setTimeout, wallTime } from '../../base/time.js'
import { openRequestSession, type RequestSession } from '../../client/request-session.js'
import { encodeToken, NO_WRITES } from '../../consistency/token.js'
import { firstTagIn } from '../sharding/tokens.js'
import { type HttpOptions, type HttpPolicy, resolveHttpOptions } from './options.js'

export type Header = [name: string, value: string]

/** How long a response waits for its token, in milliseconds. */
const MAX_TOKEN_WAIT = 1000
/** Browsers drop a cookie of over 4 KB, which about 80 written shards would make. */
const MAX_TOKEN_LENGTH = 3500

/** The most shards that get a cookie of their own in one response, and the most cookies read from one request. */
const MAX_SHARD_COOKIES = 8
const MAX_COOKIES = 100

const NO_TOKENS: readonly unknown[] = []

/** A token with no LSN. Its bearer's reads need a replica that has all that was committed when their request arrived. */
const timeOnlyToken = (): string => encodeToken({ ...NO_WRITES, writtenAt: wallTime() })

/** Reads a client's tokens from the headers of requests, and writes them as the headers of responses. */
export class TokenHeaders {
  private readonly policy: HttpPolicy

  constructor(
    member: string,
    private readonly client: object,
    options: HttpOptions = {},
  ) {
    const { maxLag } = openRequestSession(client, { tokens: NO_TOKENS, ownWritesOnly: true })
    this.policy = resolveHttpOptions(member, options, maxLag)
  }

  /** The tokens of the header and of all our cookies, since any of them may be the newest. */
  tokensIn(headerOf: (name: string) => unknown): readonly unknown[] {
    const { cookie, header } = this.policy
    const inHeader = header && headerOf(header)
    const cookies = cookie && headerOf('cookie')
    if (!cookie || typeof cookies !== 'string' || !cookies.includes(cookie.name))
      return inHeader ? [inHeader] : NO_TOKENS
    const inCookies = Object.entries(parseCookie(cookies))
      .filter(([name]) => name === cookie.name || name.startsWith(`${cookie.name}.`))
      .map(([, token]) => token)
    return [...new Set([inHeader, ...inCookies.slice(-MAX_COOKIES)])].filter(Boolean)
  }

  openSession(tokens: readonly unknown[]): RequestSession {
    return openRequestSession(this.client, { tokens, ownWritesOnly: this.policy.ownWritesOnly })
  }

  /** Never rejects, and waits at most MAX_TOKEN_WAIT. */
  async headersFor(session: RequestSession): Promise<Header[]> {
    let timer: NodeJS.Timeout | undefined
    const token = await new Promise<string | null>((resolve) => {
      timer = setTimeout(resolve, MAX_TOKEN_WAIT, null)
      session.token().then(resolve, () => resolve(null))
    })
    clearTimeout(timer)
    if (token === null || token.length > MAX_TOKEN_LENGTH) return this.headersAtOnce()
    return [...this.headersWith(token), ...this.shardCookies(session.tokensOfWrittenShards(token))]
  }

  /** For a response that cannot wait for the primary. */
  headersAtOnce(): Header[] {
    return this.headersWith(timeOnlyToken())
  }

  /** Overlapping requests that write different shards replace each other's main cookie, so each shard has its own too. */
  private shardCookies(tokens: readonly string[]): Header[] {
    const { cookie } = this.policy
    if (cookie === null) return []
    return tokens
      .slice(0, MAX_SHARD_COOKIES)
      .map((token) => ['set-cookie', cookie.serialize(token, `.${firstTagIn(token)}`)])
  }

  private headersWith(token: string): Header[] {
    const { cookie, header } = this.policy
    const headers: Header[] = []
    if (header) headers.push([header, token])
    if (cookie) headers.push(['set-cookie', cookie.serialize(token)])
    return headers
  }
}
