import { ignore } from '../../../base/errors.js'
import type { Adapter, ClientAdapter, PoolAdapter, QueryAdapter, TypeSources } from '../adapter.js'
import type { Settings } from '../internals.js'
import { acquire, interrupt, isStale, PlainLease } from './connections.js'
import { ConnectionIdentifier, waitingForIdentification } from './identification.js'
import { leaseLimit, startTimeouts } from './timeouts.js'

const ALWAYS: PropertyDescriptor = { get: () => true, set: ignore, configurable: true }

const queries: QueryAdapter = {
  isSent: (query) => query.connection !== undefined && !waitingForIdentification.has(query),
  dropQueued: (query, target) => void target.cancel(query).catch(ignore),

  sendAlone(query, target) {
    Object.defineProperty(query.parts?.at(-1) ?? query, 'alone', ALWAYS)
    target.handler(query)
  },

  cancel: (query, target) => target.cancel(query),
  interrupt,
  acquire,
  // Version 4 never repeats a query in a transaction.
  forbidRepeat: ignore,
  isStale,
  startTimeouts,
  leaseLimit,
  repairResult: null,

  unsentFields: {
    state: null,
    active: false,
    cancelled: null,
    settled: false,
    connection: undefined,
    wire: undefined,
    onwrite: undefined,
    timer: null,
    aborts: null,
  },

  onStreamClosed: (stream, onOver) => void stream.prependOnceListener('close', onOver),
  failIterator: ignore,
}

type TypeIds = (type: unknown) => unknown

const ownTypeIds = new WeakMap<Settings, TypeIds>()

const clients: ClientAdapter = {
  // A new client replaces the two tables that it is given.
  copyTypeHandlers(from, to) {
    Object.assign(to.parsers, from.parsers)
    Object.assign(to.serializers, from.serializers)
  },

  prepareTemplate: ignore,

  // A pool's first queries are built before it has looked up the types given by name. Another pool may know the ids.
  adoptPool(settings, pools) {
    if (ownTypeIds.has(settings)) return
    const own = settings.resolve as TypeIds
    ownTypeIds.set(settings, own)
    const borrow = (name: string): unknown =>
      [...pools()].map((pool) => ownTypeIds.get(pool)?.(name)).find(Boolean) ?? 0
    settings.resolve = (type: unknown): unknown => own(type) || (typeof type === 'string' ? borrow(type) : type)
  },

  lastCall: (template) => (template.end as () => Promise<void>)(),

  cancelUnstarted(query) {
    query.cancelled = true
  },

  withdrawable(promise, withdraw) {
    const cancel = async (): Promise<void> => withdraw()
    const signal = (abort?: AbortSignal | null): typeof promise => {
      if (abort?.aborted) withdraw()
      else if (abort) {
        const forget = (): void => abort.removeEventListener('abort', withdraw)
        abort.addEventListener('abort', withdraw, { once: true })
        promise.then(forget, forget)
      }
      return promise
    }
    return Object.assign(promise, { cancel, signal })
  },

  disposable(object, dispose, isSynchronous) {
    if (Symbol.asyncDispose) Reflect.set(object, Symbol.asyncDispose, async () => dispose())
    if (Symbol.dispose && isSynchronous) Reflect.set(object, Symbol.dispose, dispose)
  },

  onSubscriptionBroken: ignore,
}

const pools: PoolAdapter = {
  survivesBrokenConnection: true,
  guardsLeases: true,

  openWatched(settings, watcher, createClient) {
    // The driver keeps retrying a full server for `connect_timeout`, and this call is the only sign of it.
    const backoff = (attempts: number): number => {
      if (client.stats.connections === 0) void Promise.resolve().then(() => watcher?.onUnreachable())
      return (settings.backoff as (attempts: number) => number)(attempts)
    }
    const client = createClient({ backoff })
    return {
      client,
      intercept: watcher ? new ConnectionIdentifier(client, watcher).intercept : undefined,
      destroy: ignore,
    }
  },

  // The driver retries a full server until its time is up, and keeps the error to itself. Here the time is always up.
  controlSettings: ({ timers }) => ({ connect_timeout: -1, timers: { ...(timers as object), setTimeout: () => null } }),

  shareTypes,
  cutTransactionCode: () => 'CONNECTION_CLOSED',
  createLease: (pool) => new PlainLease(pool),
}

type Table = 'parsers' | 'serializers'

const FIRST_USER_OID = 16384

/** A pool that is being asked does not ask the others in turn. */
let isAsking = false

/** A pool looks the user's types up once, and may do so before another. A pool takes the types that it lacks from the others. */
function shareTypes(settings: Settings, from: TypeSources): void {
  for (const table of ['parsers', 'serializers'] as const) {
    const get = (_: object, oid: string | symbol): unknown =>
      typeof oid === 'string' && Number(oid) >= FIRST_USER_OID && !isAsking ? ask(from, table, oid) : undefined
    Object.setPrototypeOf(settings[table], new Proxy({}, { get, has: (_, oid) => get(_, oid) !== undefined }))
  }
}

function ask(from: TypeSources, table: Table, oid: string): unknown {
  isAsking = true
  try {
    return from.peers().find(({ parsers }) => !(parsers[oid] as { identity?: true }).identity)?.[table][oid]
  } finally {
    isAsking = false
  }
}

export const v4: Adapter = { ...queries, ...clients, ...pools }
