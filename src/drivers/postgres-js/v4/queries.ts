import { ignore } from '../../../base/errors.js'
import type { QueryAdapter } from '../adapter.js'
import { acquire, isStale } from './acquire.js'
import { interrupt } from './cancel.js'
import { heldBack } from './identification.js'
import { leaseLimit, startTimeouts } from './timeouts.js'

const ALWAYS: PropertyDescriptor = { get: () => true, set: ignore, configurable: true }

export const queries: QueryAdapter = {
  isSent: (query) => query.connection !== undefined && !heldBack.has(query),
  unsend: (query, target) => void target.cancel(query).catch(ignore),

  sendAlone(query, target) {
    Object.defineProperty(query.parts?.at(-1) ?? query, 'alone', ALWAYS)
    target.handler(query)
  },

  cancel: (query, target) => target.cancel(query),
  interrupt,
  acquire,
  // It never does in a transaction.
  forbidRepeat: ignore,
  isStale,
  startTimeouts,
  leaseLimit,
  mend: null,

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
