import type pg from 'pg'
import { ignore } from '../../base/errors.js'
import type { Host } from '../../client/host.js'
import { locate } from '../../client/queries.js'
import type { Resolver } from '../../client/resolver.js'
import { transaction } from '../../client/transactions.js'
import type { Target } from '../../execution/dispatch/target.js'
import { transactionEnded } from '../../execution/lease/transaction-lease.js'
import { currentFrame, extend, type Frame, runInFrame, scopeIn } from '../../execution/scope/scope.js'
import { levelOf } from '../../execution/transaction/ambient.js'
import { join, joinedReservation } from '../../execution/transaction/joined.js'
import type { Level } from '../../execution/transaction/level.js'
import { lend } from './adapter/lending.js'
import type { PgQuery } from './adapter/query.js'
import type { OnClient } from './checkout.js'
import { type ClientSession, sessions } from './session.js'
import { TransactionClient, withCheckedOut } from './transaction-client.js'

/** `pool.transaction`. It checks a client out, so that it counts towards `max` and has what `connect` handlers set up. */
export async function transactionOn(
  host: Host,
  target: Target,
  connect: () => Promise<pg.PoolClient>,
  args: readonly unknown[],
): Promise<unknown> {
  const { resolver, scope } = locate(host)
  if (levelOf(scope)) return transaction(host, target, args)
  const client = await connect()
  const session = sessions.get(client) as ClientSession
  // A lost connection fails the transaction, which is where its caller hears of it.
  client.on('error', ignore)
  try {
    const frame = extend(withCheckedOut(currentFrame(), session), resolver, await session.scopeWith(scope))
    return await lend(session.held, () => runInFrame(frame, () => transaction(host, target, args)))
  } finally {
    client.off('error', ignore).release()
  }
}

/** What a checkout gives inside that transaction. A library's raw BEGIN and COMMIT on it become a savepoint. */
export function joinedClient(resolver: Resolver, level: Level, isSingleUse: boolean, callback: OnClient): void {
  if (!level.isOpen) {
    process.nextTick(callback, transactionEnded())
    return
  }
  const reservation = isSingleUse ? null : joinedReservation(resolver, level)
  const submit = (query: PgQuery): void => {
    const scope = scopeIn(query.context as Frame | undefined, resolver)
    if (reservation) reservation.submit(query, scope)
    else join(resolver, level, query, scope)
  }
  const release = (): void => reservation?.release()
  const client = Object.assign(new TransactionClient(submit), { release })
  callback(undefined, client as unknown as pg.PoolClient, release)
}
