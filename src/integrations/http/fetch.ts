import { invalidOption } from '../../base/options/schema.js'
import type { RequestSession } from '../../client/request-session.js'
import type { HttpOptions } from './options.js'
import { TokenHeaders } from './token-headers.js'

/** A stream's `pull` runs where it is read, which is outside the session unless this is done. */
function readInSession(body: ReadableStream, session: RequestSession): ReadableStream {
  const reader = body.getReader()
  return new ReadableStream(
    {
      async pull(controller) {
        const { done, value } = await session.reenter(() => reader.read())
        if (done) controller.close()
        else controller.enqueue(value)
      },
      cancel: (reason) => reader.cancel(reason),
    },
    { highWaterMark: 0 },
  )
}

/** Neither a protocol upgrade nor `Response.error()` can be made again. */
function canCopy(value: unknown): value is Response {
  // Not `instanceof`: servers replace the global class, and `fetch` goes on using the original.
  const { status, headers, body } = Object(value) as Response
  return status >= 200 && typeof headers?.append === 'function' && body !== undefined && !body?.locked
}

/**
 * The same as `middleware`, around a function from a `Request` to a `Response`: Hono's `app.fetch`, a Next.js route
 * handler, or the `fetch` of Bun, Deno or a worker. Further arguments are passed on.
 *
 * @example
 * export const POST = handler(sql, async (request) => Response.json(await save(await request.json())))
 */
export function handler<In extends Request, Rest extends unknown[], Out extends Response | undefined>(
  client: object,
  respond: (request: In, ...rest: Rest) => Out | Promise<Out>,
  options?: HttpOptions,
): (request: In, ...rest: Rest) => Promise<Response | Extract<Out, undefined>> {
  const tokens = new TokenHeaders('handler', client, options)
  if (typeof respond !== 'function') throw invalidOption('handler takes a function as its second argument.')

  /** Returns a copy, since a response's headers may be immutable, or shared with other requests. */
  async function finish<T>(response: T, session: RequestSession): Promise<T | Response> {
    if (!canCopy(response)) return response
    const added = session.hasWritten ? await tokens.headersFor(session) : []
    const { body, status, statusText } = response
    const headers = new Headers(response.headers)
    for (const [name, value] of added) headers[name === 'set-cookie' ? 'append' : 'set'](name, value)
    return new Response(body && readInSession(body, session), { status, statusText, headers })
  }

  return async function (this: unknown, request, ...rest) {
    const received = tokens.tokensIn((name) => request.headers.get(name))
    const session = tokens.openSession(received)
    let response: Out
    try {
      response = await session.run(() => respond.call(this, request, ...rest))
    } catch (thrown) {
      // Some routers redirect by throwing a response.
      throw session.hasWritten ? await finish(thrown, session) : thrown
    }
    return (session.hasWritten || received.length > 0 ? finish(response, session) : response) as Response
  }
}
