import type { Handle } from '../adapters/postgres-js/internals.js'
import { openLargeObject } from '../adapters/postgres-js/large-object.js'
import { withdrawable } from '../adapters/postgres-js/lease.js'
import type { Host } from '../api/host.js'
import { cancellationError } from '../driver/faults.js'
import { ignore } from '../errors.js'
import type { Target } from '../execution/operation.js'
import { Reservation } from '../execution/reservation.js'
import { TransactionLease, transactionEnded } from '../execution/transaction-lease.js'
import { checkFunction } from '../scope/options.js'
import { ambientHandle, levelOf, nest, transact } from '../transaction/ambient.js'
import { type Callback, reservedHandle, transactionHandle } from '../transaction/handles.js'
import { joinedReservation } from '../transaction/joined.js'
import { checkForReplica, readTransactionOptions, type TransactionOptions } from '../transaction/options.js'
import { locate, targetOf } from './queries.js'

/** A scope's target moves queries. A transaction goes to a replica only through `sql.replica`, which says so. */
function leaseTarget(fixed: Target): Target {
  return fixed === 'auto' ? 'primary' : fixed
}

function nestedOptions(fixed: Target, options: TransactionOptions): TransactionOptions {
  return fixed === 'replica' ? { ...options, read_only: true } : options
}

/** Turns a throw into a rejection without delaying the start, as `async` with a later `await` would. */
function settled<T>(start: () => Promise<T>): Promise<T> {
  try {
    return start()
  } catch (error) {
    return withdrawable(Promise.reject(error), ignore)
  }
}

export function begin(host: Host, fixed: Target, args: readonly unknown[]): Promise<unknown> {
  return settled(() => {
    const [mode, callback] = (args[1] ? args : ['', args[0]]) as [string, Callback]
    const { engine, scope } = locate(host)
    const level = levelOf(scope)
    if (level)
      return withdrawable(
        nest(engine, level.acting, nestedOptions(fixed, readTransactionOptions(mode)), callback),
        ignore,
      )
    if (fixed === 'replica') checkForReplica(readTransactionOptions(mode))
    const lease: TransactionLease = new TransactionLease(engine, scope, leaseTarget(fixed), mode, (grant) =>
      callback(transactionHandle(engine, lease, grant)),
    )
    lease.start()
    return withdrawable(lease.result, () => lease.withdraw(cancellationError()))
  })
}

export async function transaction(host: Host, fixed: Target, args: readonly unknown[]): Promise<unknown> {
  const callback = args.at(-1) as Callback
  checkFunction('sql.transaction', callback)
  const options = readTransactionOptions(args.length > 1 ? (args[0] ?? {}) : {})
  const { engine, scope } = locate(host)
  const level = levelOf(scope)
  if (level) return nest(engine, level.acting, nestedOptions(fixed, options), callback)
  if (fixed === 'replica') checkForReplica(options)
  return transact(engine, scope, leaseTarget(fixed), options, callback)
}

export function reserve(host: Host, fixed: Target): Promise<Handle> {
  return settled(() => {
    const { engine, scope } = locate(host)
    const level = levelOf(scope)
    if (level && !level.isOpen) throw transactionEnded()
    if (level) return withdrawable(Promise.resolve(joinedReservation(engine, level)), ignore)
    const reservation = new Reservation(engine, scope, targetOf(fixed, scope))
    reservation.start()
    const handle = reservation.result.then((grant) => reservedHandle(engine, reservation, grant))
    return withdrawable(handle, () => reservation.withdraw(cancellationError()))
  })
}

export async function largeObject(host: Host, fixed: Target, args: unknown[]): Promise<unknown> {
  const { engine, scope } = locate(host)
  const level = levelOf(scope)
  // Not in a savepoint, whose turn would last until the object is closed.
  return openLargeObject(
    engine.template,
    (body) => (level ? body(ambientHandle(engine, level)) : begin(host, fixed, [body])),
    args,
  )
}
