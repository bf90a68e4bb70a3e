import type { Readable } from 'node:stream'
import type { QueryAdapter } from '../adapter.js'
import { acquire } from './acquire.js'
import { emptyOut } from './empty-query.js'
import { cancel, interrupt, sendAlone } from './exclusive.js'
import { closeGap } from './rows.js'
import { forbidRepeat, isStale } from './stale.js'

export const queries: QueryAdapter = {
  isSent: (query) => query.state !== null,
  unsend: emptyOut,
  sendAlone,
  cancel,
  interrupt,
  acquire,
  forbidRepeat,
  isStale,
  startTimeouts: () => null,
  leaseLimit: () => null,
  mend: closeGap,
  unsentFields: {
    state: null,
    active: false,
    cancelled: null,
    statement: null,
    parameters: undefined,
    retried: undefined,
  },

  onStreamClosed(stream, onOver) {
    stream.prependOnceListener('close', 'push' in stream ? () => discardRest(stream) : onOver)
  },

  // The iterator drops an error that arrives between two batches, and ends as if it had every row.
  failIterator(query, error, batch) {
    const rejectAgain = (): void => query.reject(error)
    query.active = true
    batch.then(rejectAgain, rejectAgain)
  },
}

/** The driver pauses the socket for a slow reader, and leaves it paused if the stream then ends or is destroyed. */
function discardRest(stream: Readable): void {
  stream.push = () => true
  try {
    stream._read(0)
  } catch {
    // The socket has closed.
  }
}
