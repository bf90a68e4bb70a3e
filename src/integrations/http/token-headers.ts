import { parseCookie } from 'cookie'
import { openRequestSession, type RequestSession } from '../../client/request-session.js'
import { encodeToken, NO_WRITES } from '../../consistency/token.js'
import { type HttpOptions, type HttpPolicy, resolveHttpOptions } from './options.js'

export type Header = [name: string, value: string]

/** How long a response waits for its token, in milliseconds. */
const MAX_TOKEN_WAIT = 1000
/** Browsers drop a cookie of over 4 KB, which about 80 written shards would make. */
const MAX_TOKEN_LENGTH = 3500

const NO_TOKENS: readonly unknown[] = []

/** A token with no LSN. It keeps its bearer's reads on the primary for `max_lag`. */
const timeOnlyToken = (): string => encodeToken({ ...NO_WRITES, writtenAt: Date.now() })

/** Reads a client's tokens from the headers of requests, and writes them as the headers of responses. */
export class TokenHeaders {
  private readonly policy: HttpPolicy

  constructor(
    member: string,
    private readonly client: object,
    options: HttpOptions = {},
  ) {
    const { maxLag } = openRequestSession(client, { after: undefined, ownWritesOnly: true })
    this.policy = resolveHttpOptions(member, options, maxLag)
  }

  /** Both the header's and the cookie's, since either may be the newer. */
  tokensIn(headerOf: (name: string) => unknown): readonly unknown[] {
    const { cookie, header } = this.policy
    const cookies = cookie && headerOf('cookie')
    const inCookie =
      cookie && typeof cookies === 'string' && cookies.includes(cookie.name) && parseCookie(cookies)[cookie.name]
    const inHeader = header && headerOf(header)
    if (!inHeader && !inCookie) return NO_TOKENS
    return (inHeader === inCookie ? [inHeader] : [inHeader, inCookie]).filter(Boolean)
  }

  openSession([after, second]: readonly unknown[]): RequestSession {
    const { ownWritesOnly } = this.policy
    const session = openRequestSession(this.client, { after, ownWritesOnly })
    return second ? session.run(() => openRequestSession(this.client, { after: second, ownWritesOnly })) : session
  }

  /** Never rejects, and waits at most MAX_TOKEN_WAIT. */
  async headersFor(session: RequestSession): Promise<Header[]> {
    let timer: NodeJS.Timeout | undefined
    const token = await new Promise<string | null>((resolve) => {
      timer = setTimeout(resolve, MAX_TOKEN_WAIT, null)
      session.token().then(resolve, () => resolve(null))
    })
    clearTimeout(timer)
    return token !== null && token.length <= MAX_TOKEN_LENGTH ? this.headersWith(token) : this.headersAtOnce()
  }

  /** For a response that cannot wait for the primary. */
  headersAtOnce(): Header[] {
    return this.headersWith(timeOnlyToken())
  }

  private headersWith(token: string): Header[] {
    const { cookie, header } = this.policy
    const headers: Header[] = []
    if (header) headers.push([header, token])
    if (cookie) headers.push(['set-cookie', cookie.serialize(token)])
    return headers
  }
}
