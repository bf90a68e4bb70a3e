import postgres from 'postgres'
import { ResolverError } from '../../base/errors.js'
import { blankQuery, type Handle, handleOf, type QueryClass } from './internals.js'
import { type CreateUnawaited, createBareQuery, unawaitedOf } from './unawaited-query.js'

type Class<T> = abstract new (...args: never[]) => T

export interface Builder {
  build(before: string, parameters: unknown[], types: unknown[], options: unknown): string
}

/** The installed driver's major version and the classes that it does not export. */
export interface Dialect {
  readonly major: 3 | 4
  readonly Query: QueryClass
  readonly createUnawaited: CreateUnawaited
  /** What a cursor's callback returns to stop early. */
  readonly CLOSE: unknown
  readonly Builder: Class<Builder>
  readonly Identifier: Class<{ value: string }>
}

const COMMON_FIELDS = ['strings', 'args', 'tagged', 'handler', 'options', 'state', 'executed', 'resolve', 'reject']
const OWN_FIELDS = {
  3: ['canceller', 'cancelled', 'origin', 'statement'],
  4: ['build', 'built', 'settled', 'fulfil', 'fail', 'connection', 'alone', 'parts', 'trace', 'timer', 'aborts'],
}

let installed: Dialect | undefined

export function dialect(): Dialect {
  installed ??= dialectOf(handleOf(postgres({ host: 'localhost', max: 1 })))
  return installed
}

export function dialectOf(handle: Handle): Dialect {
  const query = blankQuery(handle)
  const major = 'canceller' in query ? 3 : 4
  const missing = [...COMMON_FIELDS, ...OWN_FIELDS[major]].filter((field) => !(field in query))
  if (missing.length > 0) {
    throw new ResolverError(
      'INVALID_OPTIONS',
      `this version of postgres.js is not supported: its queries lack ${missing.join(', ')}. Install postgres ^3.4.5 or ^4.`,
    )
  }
  const Query = query.constructor as QueryClass
  return {
    major,
    CLOSE: handle.CLOSE,
    Query,
    createUnawaited: major === 3 ? createBareQuery : unawaitedOf(Query),
    Builder: (handle([]) as object).constructor as Dialect['Builder'],
    Identifier: (handle('name') as object).constructor as Dialect['Identifier'],
  }
}
