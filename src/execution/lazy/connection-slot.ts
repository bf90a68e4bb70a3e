import type { Connection, Query } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Plans } from '../../consistency/footprint/plans.js'
import type { RememberedSettings } from '../../session/remembered-settings.js'
import { transactionControlOf } from '../../sql/transaction-control.js'
import type { Target } from '../dispatch/target.js'
import type { LeaseParts } from '../lease/lease.js'
import { Reservation } from '../lease/reservation.js'
import type { Owner } from '../operation.js'
import type { Scope } from '../scope/scope.js'
import { isOffloadable, readTransactionOptions } from '../transaction/options.js'
import { RealConnection, type Step } from './real-connection.js'

export interface SlotParts extends LeaseParts {
  readonly plans: Plans
}

/** For an owner that uses one lazy connection for many checkouts, and closes a real one rather than share its state. */
export interface LazyWatcher {
  onTake(connection: Connection): void
  onGiveBack(): void
  /** A real connection is gone, and with it a transaction or other state. */
  onLost(error: unknown): void
}

const NOT_YET_HOLDING: Owner = { holdsConnection: false, takesOver: () => false, onDone: ignore }

/** Takes a lazy connection's real one, keeps it, and gives it back. */
export class ConnectionSlot {
  real: RealConnection | null = null

  constructor(
    private readonly parts: SlotParts,
    private readonly settings: RememberedSettings,
    private readonly watcher: LazyWatcher | null,
  ) {}

  /** The one in hand where it suits the statement, and otherwise another. It is a promise only where that takes waiting. */
  takeFor(step: Step): RealConnection | Promise<RealConnection> {
    const target = this.targetFor(step)
    const isUnsuited = this.real?.isReplaceable && !suits(this.real, target)
    const leaving = isUnsuited ? this.giveBack() : null
    if (leaving) return leaving.then(() => this.take(step.scope, target, step.query))
    return this.real ?? this.take(step.scope, target, step.query)
  }

  /** At the end of a checkout. With a watcher, one with state is kept. */
  release(): Promise<void> | null {
    return this.watcher && !this.real?.isReplaceable ? null : this.giveBack()
  }

  /** Where the real connection should be, if this statement is the one to take it. */
  private targetFor({ statement, target, changes }: Step): Target {
    if (typeof target === 'object') return target
    const opens = statement.outline.effects?.transaction === 'open' && transactionControlOf(statement) === 'only'
    if (changes || !opens) return 'auto'
    const isReadOnly = target === 'auto' && isOffloadable(readTransactionOptions(statement.text), this.parts)
    return target === 'replica' || isReadOnly ? 'replica' : 'auto'
  }

  private take(scope: Scope, target: Target, query: Query): RealConnection | Promise<RealConnection> {
    // It may outlast this caller, whose session only decides how fresh a replica must be.
    const session = target === 'replica' ? scope.session : null
    const own = scope.settings === null && scope.session === session ? scope : { ...scope, settings: null, session }
    const reservation = new Reservation(this.parts, own, target, NOT_YET_HOLDING)
    reservation.keepsSession = this.watcher !== null
    reservation.start()
    return reservation.connection ? this.keep(reservation, reservation.connection) : this.awaitGrant(reservation, query)
  }

  private async awaitGrant(reservation: Reservation, query: Query): Promise<RealConnection> {
    query.observer = { onResult: ignore, onError: ignore, onCancel: (error) => reservation.withdraw(error) }
    try {
      return this.keep(reservation, await reservation.result)
    } finally {
      query.observer = null
    }
  }

  private keep(reservation: Reservation, connection: Connection): RealConnection {
    const real = new RealConnection(reservation, connection, this.settings, this.parts.plans)
    reservation.watcher = this
    this.real = real
    this.watcher?.onTake(connection)
    return real
  }

  onStopped(reservation: Reservation, error: unknown): void {
    const { real } = this
    if (real?.reservation === reservation && !real.isReplaceable) this.watcher?.onLost(error)
  }

  /** Null where it has been done at once. */
  giveBack(): Promise<void> | null {
    const { real } = this
    if (real === null) return null
    this.real = null
    this.watcher?.onGiveBack()
    return real.giveBack()
  }
}

function suits({ reservation, node }: RealConnection, target: Target): boolean {
  if (reservation.isLost) return false
  if (typeof target === 'object') return node === target
  return target === 'auto' && reservation.target === 'auto' && node?.serverType === 'primary'
}
