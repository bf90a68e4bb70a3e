import { ignore } from '../../../errors.js'
import type { QueryAdapter } from '../adapter.js'
import { withoutHangingUp } from './cancel.js'

const ALWAYS: PropertyDescriptor = { get: () => true, set: ignore, configurable: true }

export const queries: QueryAdapter = {
  isSent: (query) => query.connection !== undefined,
  unsend: (query, target) => void target.cancel(query).catch(ignore),

  sendAlone(query, target) {
    Object.defineProperty(query.parts?.at(-1) ?? query, 'alone', ALWAYS)
    target.handler(query)
  },

  interrupt: (query, target) => withoutHangingUp(target.settings, () => target.cancel(query)).catch(ignore),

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
