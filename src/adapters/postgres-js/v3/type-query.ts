import { isConnectionLoss } from '../../../driver/faults.js'
import { dialect } from '../dialect.js'
import type { Query } from '../internals.js'

let isInstalled = false

/**
 * The driver opens each connection with a query for array types, and nothing handles its rejection: a server that
 * dies at that moment ends the process. That query is out of a client's reach, so this changes its class, once.
 * The caller's own query still gets the error.
 */
export function surviveLostTypeQueries(): void {
  if (isInstalled) return
  isInstalled = true
  const prototype = dialect().Query.prototype as { handle(this: Query): unknown }
  const { handle } = prototype
  prototype.handle = function (this: Query): unknown {
    if (this.canceller === undefined && !this.executed && this.strings[0]?.includes('b.typarray')) {
      const { reject } = this
      this.reject = (error) => (isConnectionLoss(error) ? this.resolve([]) : reject.call(this, error))
    }
    return handle.call(this)
  }
}
