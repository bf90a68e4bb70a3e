import { readFile } from 'node:fs'
import type { Receiver } from '../../base/driver/port.js'
import { cancellationError } from './errors.js'
import { installationOf } from './installation.js'
import { blankQuery, CONTEXT, type Handle, type Handler, type Query, SUBMISSION } from './internals.js'
import { Submission } from './submission.js'
import type { TemplateClient } from './template-client.js'

/** Members that only build values, and so need no connection. Some exist in one major version only. */
const HELPERS = ['types', 'typed', 'json', 'array', 'identifier']

const NOTIFY = Object.freeze(Object.assign(['select pg_notify(', ', ', ')'], { raw: ['select pg_notify(', ', ', ')'] }))

/** The query-making part of a client or a handle. Its queries are the driver's own, so they nest and stay lazy. */
export function createSurface(template: TemplateClient, receiver: Receiver): Handle {
  const { handle, settings } = template
  const { Query, adapter } = installationOf(settings)

  function cancel(query: Query): Promise<void> {
    const submission = query[SUBMISSION]
    if (submission) return submission.cancel()
    adapter.cancelUnstarted(query)
    return Promise.resolve()
  }

  function start(query: Query): void {
    if (query.cancelled) query.reject(cancellationError())
    else receiver.submit(new Submission(query, settings))
  }

  const asHandler = (run: (query: Query) => void): Handler =>
    Object.assign(run, { debug: settings.debug, options: settings, cancel })
  const handler = asHandler(start)
  const canceller = blankQuery(handle).canceller && cancel

  function claim(query: Query, claimant: Handler): Query {
    query.handler = claimant
    if (canceller) query.canceller = canceller
    return withContext(query, receiver.capture())
  }

  // Version 3 records the caller's line at a fixed depth, so the query is constructed right here.
  function sql(first: unknown, ...rest: unknown[]): unknown {
    if (!isTemplate(first)) return handle(first, ...rest)
    const query = new Query(first, rest, handler, canceller)
    return withContext(query, receiver.capture())
  }

  function file(path: string, ...rest: unknown[]): Query {
    const readThenStart = (query: Query): void =>
      readFile(path, 'utf8', (error, text) => {
        if (error) return query.reject(error)
        query.strings = [text]
        start(query)
      })
    return claim((handle.file as Handle['unsafe'])(path, ...rest), asHandler(readThenStart))
  }

  const surface: Handle = Object.assign(sql, {
    unsafe: (...args: unknown[]): Query => claim(handle.unsafe(...args), handler),
    notify: async (channel: string, payload: unknown): Promise<unknown> => await sql(NOTIFY, channel, `${payload}`),
    file,
  }) as unknown as Handle
  for (const name of HELPERS) if (name in handle) surface[name] = handle[name]
  const { batch } = handle
  if (batch) surface.batch = (queries) => claim(batch(queries), handler)
  return surface
}

/** Notes the scope that a query was made in, if there is one. */
function withContext(query: Query, context: unknown): Query {
  if (context !== undefined) query[CONTEXT] = context
  return query
}

export function isTemplate(value: unknown): value is TemplateStringsArray {
  return Array.isArray(value) && Array.isArray((value as { raw?: unknown }).raw)
}

/** Makes a query that has not been started fail as soon as it starts. */
export function rejectOnStart(pending: Promise<unknown>, error: Error): void {
  const query = pending as Query
  query.handler = Object.assign(() => query.reject(error), query.handler)
}
