import type postgres from 'postgres'
import { ignore } from '../../base/errors.js'
import { invalidOption } from '../../base/options/schema.js'
import type { Adapter } from './adapter.js'
import {
  blankQuery,
  type Client,
  type Handle,
  type Handler,
  handleOf,
  type Query,
  type QueryClass,
  type Settings,
  settingsOf,
} from './internals.js'

type Class<T> = abstract new (...args: never[]) => T

export interface Builder {
  build(before: string, parameters: unknown[], types: unknown[], options: unknown): string
}

/** The classes and constants that postgres.js does not export. Each copy of the package has its own. */
export interface DriverClasses {
  readonly major: 3 | 4
  readonly Query: QueryClass
  readonly createUnawaited: CreateUnawaited
  /** What a cursor's callback returns to stop early. */
  readonly CLOSE: unknown
  readonly Builder: Class<Builder>
  readonly Identifier: Class<{ value: string }>
}

/** One copy of postgres.js. Under the preload a program may have several, even of both major versions. */
export interface Installation extends DriverClasses {
  readonly postgres: typeof postgres
  readonly adapter: Adapter
  /** The settings of a client that was given no options. */
  readonly stock: Settings
}

const COMMON_FIELDS = ['strings', 'args', 'tagged', 'handler', 'options', 'state', 'executed', 'resolve', 'reject']
const OWN_FIELDS = {
  3: ['canceller', 'cancelled', 'origin', 'statement'],
  4: ['build', 'built', 'settled', 'fulfil', 'fail', 'connection', 'alone', 'parts', 'trace', 'timer', 'aborts'],
}

/** Finds the classes behind a client, and checks that its queries have the fields that `internals.ts` describes. */
export function classesOf(handle: Handle): DriverClasses {
  const query = blankQuery(handle)
  const major = 'canceller' in query ? 3 : 4
  const missing = [...COMMON_FIELDS, ...OWN_FIELDS[major]].filter((field) => !(field in query))
  if (missing.length > 0)
    throw invalidOption(
      `this version of postgres.js is not supported: its queries lack ${missing.join(', ')}. Install postgres ^3.4.5 or ^4.`,
    )
  const Query = query.constructor as QueryClass
  return {
    major,
    CLOSE: handle.CLOSE,
    Query,
    createUnawaited: major === 3 ? createBareQuery : unawaitedOf(Query),
    Builder: (handle([]) as object).constructor as DriverClasses['Builder'],
    Identifier: (handle('name') as object).constructor as DriverClasses['Identifier'],
  }
}

const installations = new WeakMap<Settings, Installation>()

/** The copy of postgres.js that these settings are for. Every `Settings` comes from a function in this file. */
export const installationOf = (settings: Settings): Installation => installations.get(settings) as Installation

export const adapterOf = (settings: Settings): Adapter => installationOf(settings).adapter

/** Registers a client's settings as belonging to `installation`. */
export function adoptSettings(installation: Installation, client: Client): Settings {
  const settings = settingsOf(client)
  installations.set(settings, installation)
  return settings
}

type Connect = (first: unknown, second?: unknown) => Client

/** Has the driver resolve a URL, options, the environment and its defaults. Nothing connects. */
export function parseSettings(installation: Installation, url: string | undefined, options: object): Settings {
  const connect = installation.postgres as Connect
  return adoptSettings(installation, url === undefined ? connect(options) : connect(url, options))
}

export function withChanges(settings: Settings, changes: Partial<Settings>): Settings {
  const changed = { ...settings, ...changes }
  installations.set(changed, installationOf(settings))
  return changed
}

/** A new client that shares no state with the one the settings came from. Nothing connects. */
export function createClient(settings: Settings, changes: Partial<Settings> = {}): Client {
  const installation = installationOf(settings)
  // The driver takes an object that has `shared` for settings that it has resolved already.
  const client = (installation.postgres as Connect)({
    ...settings,
    parsers: { ...settings.parsers },
    serializers: { ...settings.serializers },
    parameters: {},
    shared: { retries: 0, typeArrayMap: { ...settings.shared.typeArrayMap } },
    ...changes,
  })
  const own = adoptSettings(installation, client)
  if (changes.parsers === undefined) installation.adapter.copyTypeHandlers(settings, own)
  return client
}

export function isClient(value: unknown): value is Client {
  return typeof value === 'function' && 'unsafe' in value && 'options' in value && 'end' in value
}

/**
 * How a user's client relates to `installation`. Version 3 ships a second copy for `require`, whose pools do not
 * recognise the fragments of the first.
 */
export function kinshipOf(installation: Installation, client: Client): 'same' | 'other-copy' | 'other-version' {
  const theirs = classesOf(handleOf(client))
  if (theirs.major !== installation.major) return 'other-version'
  return theirs.Query === installation.Query ? 'same' : 'other-copy'
}

/** Makes a started query that nobody awaits. Its errors point to where `original` was made. */
export type CreateUnawaited = (strings: readonly string[], handler: Handler, original?: Query) => Query

function deactivate(this: { active: boolean }): void {
  this.active = false
}

/**
 * Version 3 only reads and writes a query's fields. An instance of its own class is a promise whose rejection
 * nobody would handle, and the driver would keep the text of each one that fails for ever.
 */
class BareQuery {
  tagged = false
  args: readonly unknown[] = []
  canceller = undefined
  options = {}
  state = null
  statement = null
  resolve = deactivate
  reject = deactivate
  active = false
  cancelled = null
  executed = true
  signature = ''

  constructor(
    public strings: readonly string[],
    public handler: Handler,
    private readonly original: Query | undefined,
  ) {}

  /** The driver keeps the text of every failed query whose origin it has read. */
  get origin(): string {
    return this.original?.origin ?? ''
  }

  /** A transaction calls this on each query that it is given. */
  catch(): void {}
}

export const createBareQuery: CreateUnawaited = (strings, handler, original) =>
  new BareQuery(strings, handler, original) as unknown as Query

/** Version 4 calls a query's methods too. */
function unawaitedOf(Query: QueryClass): CreateUnawaited {
  return (strings, handler) => {
    const query = new Query(strings, [], handler)
    query.executed = true
    query.fail = ignore
    return query
  }
}
