import type { Handle } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import type { Host } from '../../../client/host.js'
import { locate, targetOf } from '../../../client/queries.js'
import type { Resolver } from '../../../client/resolver.js'
import { nestedOptions, transactionTarget } from '../../../client/transactions.js'
import type { Target } from '../../../execution/dispatch/target.js'
import { Reservation } from '../../../execution/lease/reservation.js'
import { TransactionLease, transactionEnded } from '../../../execution/lease/transaction-lease.js'
import { ambientHandle, levelOf, nest } from '../../../execution/transaction/ambient.js'
import type { Callback } from '../../../execution/transaction/handles.js'
import { joinedReservation } from '../../../execution/transaction/joined.js'
import { readTransactionOptions } from '../../../execution/transaction/options.js'
import { cancellationError } from '../errors.js'
import { openLargeObject } from '../large-object.js'
import { adapterFor, driverOf } from './driver-of.js'
import { lazyHandle, reservationHandle, reservedHandle, transactionHandle } from './handles.js'

type Adapter = ReturnType<typeof adapterFor>

/** Turns a throw into a rejection without delaying the start, as `async` with a later `await` would. */
function settled<T>(host: Host, start: (withdrawable: Adapter['withdrawable']) => Promise<T>): Promise<T> {
  const { withdrawable } = adapterFor(host.resolvers[0] as Resolver)
  try {
    return start(withdrawable)
  } catch (error) {
    return withdrawable(Promise.reject(error), ignore)
  }
}

export function begin(host: Host, fixed: Target, args: readonly unknown[]): Promise<unknown> {
  return settled(host, (withdrawable) => {
    const [mode, callback] = (args[1] ? args : ['', args[0]]) as [string, Callback]
    const { resolver, scope } = locate(host)
    const level = levelOf(scope)
    if (level)
      return withdrawable(
        nest(resolver, level.acting, nestedOptions(fixed, readTransactionOptions(mode)), callback),
        ignore,
      )
    const target = transactionTarget(fixed, scope, mode ? readTransactionOptions(mode) : {}, resolver)
    const lease: TransactionLease = new TransactionLease(resolver, scope, target, mode, (connection) =>
      callback(transactionHandle(resolver, lease, connection)),
    )
    lease.start()
    return withdrawable(lease.result, () => lease.withdraw(cancellationError()))
  })
}

export function reserve(host: Host, fixed: Target): Promise<Handle> {
  return settled(host, (withdrawable) => {
    const { resolver, scope } = locate(host)
    const level = levelOf(scope)
    if (level && !level.isOpen) throw transactionEnded()
    if (level)
      return withdrawable(Promise.resolve(reservedHandle(resolver, joinedReservation(resolver, level))), ignore)
    if (resolver.policy.reserve === 'lazy' && resolver.cluster.isMonitored)
      return withdrawable(Promise.resolve(lazyHandle(resolver, fixed, scope)), ignore)
    const reservation = new Reservation(resolver, scope, targetOf(fixed, scope))
    reservation.start()
    const handle = reservation.result.then((connection) => {
      if (!reservation.changesServer) return reservationHandle(resolver, reservation, connection)
      // There is no one session to hold, so each statement and each transaction has to prove its own freshness.
      reservation.release()
      return lazyHandle(resolver, 'replica', scope)
    })
    return withdrawable(handle, () => reservation.withdraw(cancellationError()))
  })
}

export async function largeObject(host: Host, fixed: Target, args: unknown[]): Promise<unknown> {
  const { resolver, scope } = locate(host)
  const level = levelOf(scope)
  // Not in a savepoint, whose turn would last until the object is closed.
  return openLargeObject(
    driverOf(resolver).template,
    (body) => (level ? body(ambientHandle(resolver, level)) : begin(host, fixed, [body])),
    args,
  )
}
