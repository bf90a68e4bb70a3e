import type { Connection, Withdrawable } from '../../base/driver/port.js'
import type { Requirement } from '../../consistency/requirement.js'
import { Settings } from '../../sql/settings.js'
import type { Attempt } from '../attempt.js'
import type { Target } from '../dispatch/target.js'
import type { Failure } from '../observation.js'
import type { ExecutionParts } from '../operation.js'
import { requirementOf } from '../route.js'
import { runInFrame, type Scope } from '../scope/scope.js'
import { Lease, type LeaseOwner } from './lease.js'

const READ_ONLY = Settings.of(null, [['transaction_read_only', 'on']])

/** The driver's `reserve` on a node of our choosing. A free connection may be granted during `start`. */
export class Reservation extends Lease<Connection> {
  isReleased = false

  constructor(parts: ExecutionParts, scope: Scope, target: Target, owner: LeaseOwner | null = null) {
    super(parts, scope, target, 'reserved', owner)
  }

  /** Behind a transaction pooler over several servers, a check on the connection says nothing of its next transaction. */
  get changesServer(): boolean {
    const { address } = this.node
    return this.isReadOnly && address.isPooled && address.isShared
  }

  send(attempt: Attempt): void {
    const source = this.sourceFor(attempt)
    const onLost = (error: unknown): void => {
      if (this.attempt === attempt && this.isGranted && !this.isDone) this.onLost(error)
    }
    const idle = attempt.check === null && source.reserveIdle?.(onLost)
    if (idle) {
      this.grant(attempt, idle)
      return
    }
    const request: Withdrawable<Connection> = runInFrame(undefined, () => source.reserve(onLost))
    this.request = request
    request
      .then(async (connection) => {
        try {
          if ((await this.passesCheck(attempt, connection)) && attempt.outcome === null) this.grant(attempt, connection)
        } finally {
          if (this.connection !== connection || this.attempt !== attempt) connection.release()
        }
      })
      .catch((error) => attempt.end({ kind: 'error', error }))
  }

  protected override grant(attempt: Attempt, connection: Connection): void {
    super.grant(attempt, connection)
    // From here on, each statement answers to the budget of its own scope.
    this.stopBudget()
    this.resolveResult(connection)
  }

  /** Where a replica was asked for and the server may be writable, each of its transactions is made read-only. */
  override settingsFor(scope: Scope): Settings | null {
    const settings = super.settingsFor(scope)
    const isStandby = this.node.description?.standby && !this.node.address.isShared
    return !this.isReadOnly || isStandby ? settings : Settings.merge(settings, READ_ONLY)
  }

  override verifyTransaction(): Promise<boolean> | null {
    const requirement = requirementOf(this.route) as Requirement
    const check = this.changesServer ? this.parts.freshness.checkFor(this.node, requirement, true) : null
    if (check === null) return null
    // The chained transaction has the same mode and server, and takes its snapshot after the check.
    const checking = this.connection.run(`${check.statement}; commit and chain`).then(
      (rows) => check.accepts(rows),
      () => false,
    )
    return checking.then(
      (isFresh) =>
        isFresh ||
        this.connection.run('rollback').then(
          () => false,
          () => false,
        ),
    )
  }

  /** Gives the connection back once the statements that have been started are on their way. */
  release(): void {
    if (this.isReleased) return
    this.isReleased = true
    // Under `max: 1`, the pool's next statements come after those that are still running here.
    const { poolOrder } = this.parts
    if (poolOrder && this.turn?.state === 'ended' && !this.turns.isIdle && !this.isDone) this.turn = poolOrder.enter()
    const giveBack = (): unknown => this.rollBackIfCutShort()?.then(() => this.giveBack()) ?? this.giveBack()
    void this.turns.run('write', giveBack)
  }

  /** A library whose COMMIT a scope has refused may release the connection without a ROLLBACK. */
  rollBackIfCutShort(): Promise<void> | null {
    return this.session.transaction.wasCutShort ? this.rollBack() : null
  }

  /** Null where no transaction is open. */
  rollBack(): Promise<void> | null {
    const { transaction } = this.session
    if (!transaction.mayBeOpen || this.isLost) return null
    const done = (): void => transaction.onRolledBack()
    return this.connection.run('rollback').then(done, done)
  }

  onEvicted(cause: unknown): void {
    if (!this.isGranted) {
      this.onRetired()
      return
    }
    this.isClosed ||= !this.pool?.isBorrowed
    for (const run of [...this.running]) run.onEvicted(cause)
    this.stop({ error: Object.assign(this.node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause }) })
    this.finish()
  }

  abort(errorFor: (state: string) => unknown): void {
    if (!this.isGranted) {
      this.withdraw(errorFor('before a connection was free'))
      return
    }
    this.isClosed = true
    this.stop({ error: errorFor('on this connection') })
    this.finish()
  }

  protected override stop(failure: Failure): void {
    const isFirst = this.stopped === null
    super.stop(failure)
    if (isFirst) this.owner?.onLeaseLost(this.node, failure.error)
  }

  private giveBack(): void {
    this.handBackSession()
    this.connection.release()
    if (this.running.size === 0) this.conclude()
    else void this.turns.run('alone', () => this.conclude())
  }

  /** Call when the last statement has ended. */
  private conclude(): void {
    const { poolSession } = this.parts
    const { transaction } = this.session
    this.handBackSession()
    // Some drivers put the connection back as it is, open transaction and all.
    const staysOpen = transaction.mayBeOpen && !this.connection.rollsBackOnRelease && !this.isClosed
    if (staysOpen && !this.isReadOnly && poolSession.kind === 'pool-of-one' && (this.owner?.usesPool ?? true))
      poolSession.transaction.onFoundOpen(transaction.written)
    this.finish()
  }
}
