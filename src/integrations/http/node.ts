import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { RequestSession } from '../../client/request-session.js'
import { HeldResponse } from './held-response.js'
import type { HttpOptions } from './options.js'
import { TokenHeaders } from './token-headers.js'

export type Middleware = <T>(request: IncomingMessage, response: ServerResponse, next: () => T) => T

/** As much of a Fastify instance as the plugin uses. */
export interface FastifyHooks {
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

function middlewareWith(tokens: TokenHeaders): Middleware {
  return (request, response, next) => {
    const session = tokens.openSession(tokens.tokensIn((name) => request.headers[name]))
    emitInSession(request, REQUEST_EVENTS, session)
    emitInSession(response, RESPONSE_EVENTS, session)
    new HeldResponse(response, session, tokens)
    return session.run(next)
  }
}

/**
 * For Express, Connect and `node:http`. The response to a request that wrote carries a token, and the reads of a
 * request that brings one back see that write, in whichever process.
 */
export function middleware(client: object, options?: HttpOptions): Middleware {
  return middlewareWith(new TokenHeaders('middleware', client, options))
}

/** The same as `middleware`, for `fastify.register`. */
export function fastifyPlugin(client: object, options?: HttpOptions): FastifyPlugin {
  const enter = middlewareWith(new TokenHeaders('fastifyPlugin', client, options))
  const plugin: FastifyPlugin = (instance, _, done) => {
    instance.addHook('onRequest', (request, reply, next) =>
      enter(request.raw as IncomingMessage, reply.raw as ServerResponse, next),
    )
    done()
  }
  // Without this, Fastify would keep the hook from the routes of whoever registers the plugin.
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('fastify.display-name')]: 'postgres-resolver',
  })
}
