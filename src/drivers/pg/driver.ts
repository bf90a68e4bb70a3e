import type { Driver, Limits } from '../../base/driver/port.js'
import { connectionError } from './adapter/errors.js'
import { TransactionClient } from './transaction-client.js'

/** node-postgres behind the port. */
export function createDriver(limits: Limits): Driver {
  return {
    limits,
    connectionError,
    // The wait that pg limits is the one for a client, which is over before a query is routed.
    queueLimit: () => null,
    createHandle: (receiver) => new TransactionClient((query) => receiver.submit(query)).asHandle(),
    lastCall: () => Promise.resolve(),
  }
}
