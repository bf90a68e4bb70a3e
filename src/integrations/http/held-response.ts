import type { OutgoingHttpHeader, ServerResponse } from 'node:http'
import { clearTimeout, setTimeout } from '../../base/time.js'
import type { RequestSession } from '../../client/request-session.js'
import type { Header, TokenHeaders } from './token-headers.js'

type Method = (...args: unknown[]) => unknown
type Sender = 'write' | 'end' | 'flushHeaders'

/** For how many milliseconds a response that the application has ended waits for other middleware to end it too. */
const MAX_END_WAIT = 2000

/** Gives an object a property of its own, and returns a function that undoes that. */
function shadow(target: object, name: string, value: unknown): () => void {
  const own = Object.getOwnPropertyDescriptor(target, name)
  Object.defineProperty(target, name, { value, configurable: true, writable: true })
  return () => void (own ? Object.defineProperty(target, name, own) : Reflect.deleteProperty(target, name))
}

function refuseHeader(): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
    code: 'ERR_HTTP_HEADERS_SENT',
  })
}

function appendHeader(response: ServerResponse, name: string, value: OutgoingHttpHeader): void {
  const earlier = response.getHeader(name)
  response.setHeader(name, earlier === undefined ? value : [earlier, value].flat().map(String))
}

/** Takes `writeHead`'s headers in any of its three forms. They replace earlier ones of the same name. */
function setHeaders(response: ServerResponse, headers: unknown): void {
  if (!Array.isArray(headers)) {
    for (const [name, value] of Object.entries(headers ?? {})) response.setHeader(name, value)
    return
  }
  const flat = Array.isArray(headers[0]) ? headers.flat() : headers
  for (let at = 0; at < flat.length; at += 2) response.removeHeader(flat[at])
  for (let at = 0; at < flat.length; at += 2) appendHeader(response, flat[at], flat[at + 1])
}

/**
 * Adds the token to a `node:http` response. Its methods are synchronous and a token takes a round trip, so the first
 * bytes of a request that wrote are held back meanwhile. To the application, the response looks sent.
 *
 * Other middleware may still write after the application has called `end`: express-session sends most of the body,
 * saves the session, and only then ends the response. Bytes are also held during that time. The application has
 * handed over the whole body by then, so no more is held than was in memory already.
 */
export class HeldResponse {
  private isReleased = false
  /** Node sends nothing at `writeHead`, and a write that follows it still counts. */
  private hasHead = false
  private held: [send: Method, args: unknown[]][] | null = null
  /** Whether the application has called `end`, on whichever wrapper is outermost. */
  private isEnding = false
  private endWait: NodeJS.Timeout | null = null
  private status = 0
  private needsDrain = false
  private headers: Header[] = []
  private readonly undo: (() => void)[] = []
  private readonly writeHead: Method

  constructor(
    private readonly response: ServerResponse,
    private readonly session: RequestSession,
    private readonly tokens: TokenHeaders,
    /** Whether a session store has wrapped the response before us, and so saves after we have let the headers go. */
    private readonly mayWriteUnseen: boolean,
  ) {
    const methods = response as unknown as Record<Sender | 'writeHead', Method>
    const { writeHead, write, end, flushHeaders } = methods
    this.writeHead = writeHead
    // Middleware that comes later wraps these in turn, so they are never taken off again.
    methods.writeHead = (...args) => this.head(args)
    methods.write = (...args) => this.send('write', write, args)
    methods.flushHeaders = (...args) => this.send('flushHeaders', flushHeaders, args)
    this.watchEnd((...args) => this.send('end', end, args))
  }

  /** Installs `end` so that we also notice calls of the wrappers that later middleware puts around it. */
  private watchEnd(end: Method): void {
    let outermost = end
    Object.defineProperty(this.response, 'end', {
      configurable: true,
      enumerable: true,
      get: () => outermost,
      set: (wrapper: Method) => {
        outermost = (...args) => {
          this.isEnding = true
          return this.session.reenter(() => wrapper.apply(this.response, args))
        }
      },
    })
  }

  private head(args: unknown[]): unknown {
    const { response } = this
    const status = Number(args[0])
    const isInvalid = !(status >= 100 && status <= 999)
    if (isInvalid || (this.isReleased && this.headers.length === 0)) return this.writeHead.apply(response, args)
    if (!this.isReleased && (this.hasHead || this.held)) return response

    const hasMessage = typeof args[1] === 'string'
    setHeaders(response, hasMessage ? args[2] : (args[2] ?? args[1]))
    response.statusCode = status
    if (hasMessage) response.statusMessage = args[1] as string
    if (this.isReleased) return this.writeHeadWithToken()
    this.hasHead = true
    this.markSent()
    return response
  }

  /** Comes last, so that no other middleware's `Set-Cookie` replaces the token's. */
  private writeHeadWithToken(): unknown {
    const { response } = this
    for (const [name, value] of this.headers.splice(0)) {
      if (name === 'set-cookie') appendHeader(response, name, value)
      else response.setHeader(name, value)
    }
    return this.writeHead.call(response, response.statusCode)
  }

  private markSent(): void {
    this.status = this.response.statusCode
    this.undo.push(shadow(this.response, 'headersSent', true))
  }

  private send(name: Sender, method: Method, args: unknown[]): unknown {
    const { response } = this
    if (!this.isReleased && this.held === null) {
      if (this.mayWriteUnseen) this.release(this.tokens.headersAtOnce())
      else if (this.isEnding && name !== 'end') {
        this.hold()
        this.endWait = setTimeout(() => this.sendWithToken(), MAX_END_WAIT)
      } else if (this.session.hasWritten) {
        this.hold()
        this.sendWithToken()
      } else this.release([])
    }
    if (this.held === null) return method.apply(response, args)

    this.held.push([method, args])
    const { endWait } = this
    if (name === 'end') {
      this.undo.push(shadow(response, 'writableEnded', true))
      if (endWait) this.sendWithToken()
      return response
    }
    // A compressor that was told to pause would never reach its `end`.
    if (endWait) return true
    this.needsDrain ||= name === 'write'
    return false
  }

  private sendWithToken(): void {
    // Where the wait for `end` has run out, a session store's write may be yet to come.
    const mayWriteLater = this.endWait !== null && !this.response.writableEnded
    this.stopEndWait()
    if (mayWriteLater) this.sendHeld(this.tokens.headersAtOnce())
    else if (this.session.hasWritten)
      void this.tokens.headersFor(this.session).then((headers) => this.sendHeld(headers))
    else this.sendHeld([])
  }

  private stopEndWait(): void {
    if (this.endWait) clearTimeout(this.endWait)
    this.endWait = null
  }

  private hold(): void {
    const { response } = this
    this.held = []
    if (!this.hasHead) this.markSent()
    for (const name of ['setHeader', 'appendHeader', 'removeHeader'])
      this.undo.push(shadow(response, name, refuseHeader))
    const { socket } = response
    if (socket) {
      // Frameworks destroy the socket at an error that follows the response, which would have gone out by then.
      const destroy = (error?: Error): unknown => {
        this.sendHeld(this.session.hasWritten ? this.tokens.headersAtOnce() : [])
        return socket.destroy(error)
      }
      this.undo.push(shadow(socket, 'destroy', destroy))
    }
  }

  private release(headers: Header[]): void {
    this.isReleased = true
    this.headers = headers
    if (this.status !== 0) this.response.statusCode = this.status
    while (this.undo.length > 0) this.undo.pop()?.()
    if (this.hasHead) this.writeHeadWithToken()
  }

  private sendHeld(headers: Header[]): void {
    const { response, held } = this
    if (held === null) return
    this.held = null
    this.stopEndWait()
    try {
      this.release(headers)
      for (const [method, args] of held) method.apply(response, args)
    } catch (error) {
      // An argument was bad, and its caller is no longer there to catch the error.
      response.destroy(error as Error)
      return
    }
    if (this.needsDrain && !response.writableEnded && !response.writableNeedDrain) response.emit('drain')
  }
}
