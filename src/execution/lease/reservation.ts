import type { Connection, Pool, Withdrawable } from '../../base/driver/port.js'
import type { Node } from '../../cluster/node.js'
import { EVERYTHING, type Footprint, NOTHING } from '../../consistency/footprint/footprints.js'
import { type Effects, noEffects } from '../../sql/effects.js'
import { Settings } from '../../sql/settings.js'
import { outcomeUnknown } from '../dispatch/refusals.js'
import type { Target } from '../dispatch/target.js'
import type { Failure } from '../observation.js'
import type { Owner } from '../operation.js'
import { runInFrame, type Scope } from '../scope/scope.js'
import { Lease, type LeaseParts } from './lease.js'
import type { LeasedQuery } from './leased-query.js'

const READ_ONLY = Settings.of(null, [['transaction_read_only', 'on']])

/** The driver's `reserve` on a node of our choosing. */
export class Reservation extends Lease<Connection> {
  isReleased = false
  /** Its owner closes the connection rather than give it back with state on it. */
  keepsSession = false
  /** Hears once, where it sends no more queries. */
  watcher: { onStopped(reservation: Reservation, error: unknown): void } | null = null
  /** Set from the grant until the release. A free connection may be granted during `start`. */
  connection: Connection | null = null
  private isInTransaction = false
  private hasUncommittedDdl = false
  private uncommitted: Footprint = NOTHING

  constructor(parts: LeaseParts, scope: Scope, target: Target, owner: Owner | null = null) {
    super(parts, scope, target, 'reserved', owner)
  }

  override get sharesSession(): boolean {
    return super.sharesSession && !this.keepsSession
  }

  /** Where a replica was asked for and the server may be writable, each of its transactions is made read-only. */
  override settingsFor(scope: Scope): Settings | null {
    const settings = super.settingsFor(scope)
    const isStandby = this.node?.description?.standby && !this.node.address.isShared
    return this.requirement === null || isStandby ? settings : Settings.merge(settings, READ_ONLY)
  }

  async rollBack(connection: Connection): Promise<void> {
    await this.runOwn(connection, 'rollback')
    this.isInTransaction = false
  }

  release(): void {
    if (this.isReleased) return
    this.isReleased = true
    // Some drivers put the connection back as it is, open transaction and all.
    if (
      this.isInTransaction &&
      this.connection?.rollsBackOnRelease === false &&
      !this.isClosed &&
      this.requirement === null
    ) {
      this.parts.state.track({ ...noEffects(), begins: true, transaction: 'open' }, true)(true)
    }
    if (this.holdUp) void this.whenClear().then(() => this.giveBack())
    else this.giveBack()
  }

  onQueryEnded(effects: Effects | null, written: Footprint | null, { session }: Scope): void {
    const { writeLog, state } = this.parts
    const node = this.node as Node
    if (written && this.requirement === null && !node.description?.standby)
      writeLog.noteWrite(node, session ?? this.scope.session, this.visible(written, effects))
    else if (session) writeLog.noteRead(node, session)
    if (effects === null || this.requirement !== null) return

    if (effects.transaction) this.isInTransaction = effects.transaction === 'open'
    state.absorb(this.keepsSession ? { ...noEffects(), changesCatalog: effects.changesCatalog } : effects)
    if (this.hasUncommittedDdl && effects.transaction) state.forgetCatalog()
    this.hasUncommittedDdl = this.isInTransaction && (this.hasUncommittedDdl || effects.changesCatalog)
  }

  override onQueryLeft(query: LeasedQuery, error?: unknown): void {
    super.onQueryLeft(query, error)
    if (this.connection === null && this.queries.size === 0) this.finish()
  }

  onEvicted(cause: unknown): void {
    const node = this.node as Node
    if (!this.isGranted) {
      this.onRetired()
      return
    }
    const error = Object.assign(node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause })
    this.isClosed ||= !this.pool?.isBorrowed
    this.stop({ error }, (query) =>
      query.sent && this.requirement === null ? outcomeUnknown(node, 'this statement', cause) : error,
    )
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

  protected launch(pool: Pool): void {
    // The ordered queue is advancing, and would hear of the grant in the middle of that.
    const isPrompt = this.check === null && this.parts.orderedQueue === null
    const idle = isPrompt && pool.reserveIdle?.((error) => this.connection && this.onLost(error))
    if (idle) this.grant(idle)
    else this.requestFrom(pool)
  }

  private requestFrom(pool: Pool): void {
    const request: Withdrawable<Connection> = runInFrame(undefined, () =>
      pool.reserve((error) => this.request === request && this.connection && this.onLost(error)),
    )
    this.request = request
    request
      .then((connection) => this.accept(connection, request))
      .catch((error) => this.request === request && this.onRequestFailed(error))
  }

  protected override stop(failure: Failure, errorFor?: (query: LeasedQuery) => unknown): void {
    const isFirst = this.stopped === null
    super.stop(failure, errorFor)
    if (isFirst) this.watcher?.onStopped(this, failure.error)
  }

  private async accept(connection: Connection, request: unknown): Promise<void> {
    const { check } = this
    try {
      const isWanted = this.request === request && (!check || (await this.passes(check, connection)))
      if (isWanted && this.request === request) this.grant(connection)
    } finally {
      if (this.connection !== connection) connection.release()
    }
  }

  private grant(connection: Connection): void {
    this.connection = connection
    // From here on, each query answers to the budget of its own scope.
    this.stopBudget()
    this.onGranted()
    this.resolveResult(connection)
  }

  /** What others may see once a statement has ended: its own writes, and at a transaction's end all of that one's. */
  private visible(written: Footprint, effects: Effects | null): Footprint {
    if (this.target !== 'auto') return EVERYTHING
    const all = this.parts.footprints.union(this.uncommitted, written)
    const isOpen = effects?.transaction ? effects.transaction === 'open' : this.isInTransaction
    this.uncommitted = isOpen ? all : NOTHING
    return effects?.transaction ? all : written
  }

  private giveBack(): void {
    this.connection?.release()
    this.connection = null
    if (this.queries.size === 0) this.finish()
  }
}
