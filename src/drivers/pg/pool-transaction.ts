import type pg from 'pg'
import { ignore } from '../../base/errors.js'
import type { Host } from '../../client/host.js'
import type { Resolver } from '../../client/resolver.js'
import { transaction } from '../../client/transactions.js'
import type { Target } from '../../execution/dispatch/target.js'
import { transactionEnded } from '../../execution/lease/transaction-lease.js'
import { currentFrame, type Frame, runInFrame, type Scope, scopeIn } from '../../execution/scope/scope.js'
import { join, joinedReservation } from '../../execution/transaction/joined.js'
import type { Level } from '../../execution/transaction/level.js'
import type { QueryArguments } from './adapter/create-query.js'
import type { PgQuery } from './adapter/query.js'
import type { OnClient } from './checkout.js'
import { type ClientSession, sessionOf } from './session.js'
import { TransactionClient, withCheckedOut } from './transaction-client.js'

/** `pool.transaction`. It checks a client out, so that it counts towards `max` and has what the pool's hooks set up. */
export function transactionOn(pool: pg.Pool, host: Host, target: Target, args: readonly unknown[]): Promise<unknown> {
  return transaction(host, target, args, async (createLease) => {
    const client = await pool.connect()
    const session = sessionOf(client) as ClientSession
    const frame = withCheckedOut(currentFrame(), session)
    // A lost connection fails the transaction, which is where its caller hears of it.
    client.on('error', ignore)
    try {
      return await session.transaction((...connection) => runInFrame(frame, () => createLease(...connection)))
    } finally {
      client.off('error', ignore).release()
    }
  })
}

/** `pool.query` inside that transaction. */
export function joinedQuery(resolver: Resolver, level: Level, args: QueryArguments): unknown {
  return new TransactionClient((query) => join(resolver, level, query, scopeOf(query, resolver))).query(...args)
}

/** What a checkout gives inside that transaction. A library's raw BEGIN and COMMIT on it become a savepoint. */
export function joinedClient(resolver: Resolver, level: Level, callback: OnClient): void {
  if (!level.isOpen) {
    process.nextTick(callback, transactionEnded())
    return
  }
  const reservation = joinedReservation(resolver, level)
  const release = (): void => reservation.release()
  const client = new TransactionClient((query) => reservation.submit(query, scopeOf(query, resolver)))
  callback(undefined, Object.assign(client, { release }) as unknown as pg.PoolClient, release)
}

function scopeOf(query: PgQuery, resolver: Resolver): Scope {
  return scopeIn(query.context as Frame | undefined, resolver)
}
