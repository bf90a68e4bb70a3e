import type { Connection, Handle, Query } from '../../../base/driver/port.js'
import { targetOf } from '../../../client/queries.js'
import type { Resolver } from '../../../client/resolver.js'
import type { Target } from '../../../execution/dispatch/target.js'
import type { Reservation } from '../../../execution/lease/reservation.js'
import type { TransactionLease } from '../../../execution/lease/transaction-lease.js'
import { RoutedConnection } from '../../../execution/routed-connection.js'
import type { Scope } from '../../../execution/scope/scope.js'
import { type Callback, handleFor, readSavepointArguments } from '../../../execution/transaction/handles.js'
import type { HeldConnection } from '../held-connection.js'
import { adapterFor } from './driver-of.js'

/** What `sql.begin` gives its callback. */
export function transactionHandle(resolver: Resolver, lease: TransactionLease, connection: Connection): Handle {
  const held = connection as HeldConnection
  const handle = handleFor(resolver, (query, scope) => lease.run(query, connection, scope))
  const nest = (member: 'savepoint' | 'begin', first: unknown, callback: Callback): Promise<unknown> =>
    lease.nest(
      (body) => held.nest(member, first, body),
      (inner) => callback(transactionHandle(resolver, lease, inner)),
    )

  handle.savepoint = (...args: unknown[]) => nest('savepoint', ...readSavepointArguments(args))
  if (held.canBegin)
    handle.begin = (...args: unknown[]) => nest('begin', args.length > 1 && args[0], args.at(-1) as Callback)
  for (const member of ['prepare', 'rollback'] as const)
    if (member in connection.outcomes) handle[member] = connection.outcomes[member]
  return handle
}

/** What `sql.reserve` resolves to. */
export function reservedHandle(
  resolver: Resolver,
  held: { submit(query: Query, scope: Scope): void; release(): void },
): Handle {
  const handle = handleFor(resolver, (query, scope) => held.submit(query, scope))
  const release = (): void => held.release()
  handle.release = release
  adapterFor(resolver).disposable(handle, release, true)
  return handle
}

export function reservationHandle(resolver: Resolver, reservation: Reservation, connection: Connection): Handle {
  return reservedHandle(resolver, {
    release: () => reservation.release(),
    submit(query, scope) {
      // Version 3 lets a released handle go on running queries, as if on the pool.
      if (reservation.isReleased && !adapterFor(resolver).guardsLeases && !reservation.stopped)
        resolver.pool.submit(query, { ...scope, settings: scope.settings ?? reservation.scope.settings }, 'primary')
      else reservation.run(query, connection, scope)
    },
  })
}

/** Like a real reservation it keeps `end` waiting, and keeps the role and settings of the scope that it was made in. */
export function lazyHandle(resolver: Resolver, fixed: Target, outer: Scope): Handle {
  const { lifecycle, driver } = resolver
  if (lifecycle.isEnding) throw driver.connectionError('CONNECTION_ENDED')
  const lazy = new RoutedConnection(resolver)
  let isReleased = false
  lifecycle.onOpened()
  return reservedHandle(resolver, {
    submit(query, scope) {
      if (isReleased && adapterFor(resolver).guardsLeases) query.reject(releasedError())
      else {
        const within =
          scope === outer
            ? scope
            : { ...scope, session: scope.session ?? outer.session, settings: scope.settings ?? outer.settings }
        lazy.submit(query, within, targetOf(targetOf(fixed, scope), outer))
        if (isReleased) void lazy.release()
      }
    },
    release() {
      if (!isReleased) void Promise.resolve(lazy.release()).then(() => lifecycle.onClosed())
      isReleased = true
    },
  })
}

/** In version 4's words. */
function releasedError(): Error {
  return Object.assign(new Error('UNSAFE_TRANSACTION: The reserve has ended'), {
    code: 'UNSAFE_TRANSACTION',
  })
}
