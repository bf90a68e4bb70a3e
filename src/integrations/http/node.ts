import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { RequestSession } from '../../client/request-session.js'
import { HeldResponse } from './held-response.js'
import type { HttpOptions } from './options.js'
import { TokenHeaders } from './token-headers.js'

export type Middleware = <T>(request: IncomingMessage, response: ServerResponse, next: () => T) => T

/** As much of a Fastify instance as the plugin uses. */
export interface FastifyHooks {
  readonly server?: unknown
  hasRequestDecorator?(name: string): boolean
  addHook(
    name: 'onRequest',
    hook: (request: { raw: unknown }, reply: { raw: unknown }, done: () => void) => void,
  ): unknown
}

export type FastifyPlugin = (instance: FastifyHooks, options: unknown, done: () => void) => void

const REQUEST_EVENTS: readonly unknown[] = ['data', 'readable', 'end']
const RESPONSE_EVENTS: readonly unknown[] = ['drain']

/** These events come from the socket, outside the session, and body parsers and pipes carry on from there. */
function emitInSession(emitter: EventEmitter, names: readonly unknown[], session: RequestSession): void {
  const { emit } = emitter
  emitter.emit = (...args) =>
    names.includes(args[0]) ? session.reenter(() => emit.apply(emitter, args)) : emit.apply(emitter, args)
}

/** Gives each request a session, and its response a token. */
class RequestSessions {
  private readonly sessions = new WeakMap<IncomingMessage, RequestSession>()
  private readonly servers = new WeakSet<EventEmitter>()

  constructor(private readonly tokens: TokenHeaders) {}

  enter<T>(request: IncomingMessage, response: ServerResponse, next: () => T, mayWriteUnseen = false): T {
    const { tokens, sessions } = this
    const known = sessions.get(request)
    if (known) return known.reenter(next)
    const session = tokens.openSession(tokens.tokensIn((name) => request.headers[name]))
    sessions.set(request, session)
    emitInSession(request, REQUEST_EVENTS, session)
    emitInSession(response, RESPONSE_EVENTS, session)
    new HeldResponse(response, session, tokens, mayWriteUnseen)
    return session.run(next)
  }

  /**
   * Enters the server's requests from now on before any middleware sees them. A session store that is mounted before
   * us would otherwise load the visitor's session without the visitor's token.
   */
  enterFirstOn(server: EventEmitter | undefined): void {
    if (!server || this.servers.has(server)) return
    this.servers.add(server)
    const { emit } = server
    server.emit = (...args) => {
      const [name, request, response] = args
      return name === 'request'
        ? this.enter(request, response, () => emit.apply(server, args))
        : emit.apply(server, args)
    }
  }
}

/**
 * Middleware for Express, Connect and `node:http`. The response to a request that wrote carries a token, and the reads
 * of a request that brings the token back see that write, in whichever process.
 *
 * @example
 * app.use(middleware(sql))
 */
export function middleware(client: object, options?: HttpOptions): Middleware {
  const sessions = new RequestSessions(new TokenHeaders('middleware', client, options))
  return (request, response, next) => {
    const followsSessionStore = 'sessionStore' in request
    if (followsSessionStore) sessions.enterFirstOn((request.socket as { server?: EventEmitter } | undefined)?.server)
    return sessions.enter(request, response, next, followsSessionStore)
  }
}

/**
 * The same as `middleware`, as a Fastify plugin.
 *
 * @example
 * await app.register(fastifyPlugin(sql))
 */
export function fastifyPlugin(client: object, options?: HttpOptions): FastifyPlugin {
  const sessions = new RequestSessions(new TokenHeaders('fastifyPlugin', client, options))
  const plugin: FastifyPlugin = (instance, _, done) => {
    if (instance.hasRequestDecorator?.('session')) sessions.enterFirstOn(instance.server as EventEmitter | undefined)
    instance.addHook('onRequest', (request, reply, next) =>
      sessions.enter(request.raw as IncomingMessage, reply.raw as ServerResponse, next),
    )
    done()
  }
  // Without this, Fastify would keep the hook from the routes of whoever registers the plugin.
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'postgres-resolver',
  })
}
