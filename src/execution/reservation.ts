import { type Grant, guardsLeases, reserveOn } from '../adapters/postgres-js/lease.js'
import type { Pool } from '../adapters/postgres-js/pool.js'
import type { Node } from '../cluster/node.js'
import { connectionError } from '../driver/faults.js'
import { runInFrame, type Scope } from '../scope/scope.js'
import { type Effects, noEffects } from '../statement/effects.js'
import type { Engine } from './engine.js'
import { Lease } from './lease.js'
import type { LeasedQuery } from './leased-query.js'
import type { Target } from './operation.js'
import { outcomeUnknown } from './refusals.js'

/** The driver's `reserve` on a node of our choosing. */
export class Reservation extends Lease<Grant> {
  isReleased = false
  private grant: Grant | null = null
  private isInTransaction = false
  private hasUncommittedDdl = false

  constructor(engine: Engine, scope: Scope, target: Target) {
    super(engine, scope, target, 'reserved')
  }

  /** It cannot be made read-only, so where a replica was asked for, the primary will not do. */
  override get isFallbackSafe(): boolean {
    return false
  }

  release(): void {
    if (this.isReleased) return
    this.isReleased = true
    // Version 3 puts the connection back as it is, open transaction and all.
    if (this.isInTransaction && !guardsLeases() && !this.isClosed && this.requirement === null) {
      this.engine.state.track({ ...noEffects(), begins: true, transaction: 'open' }, true)(true)
    }
    if (this.holdUp) void this.whenClear().then(() => this.giveBack())
    else this.giveBack()
  }

  onQueryEnded(effects: Effects | null, mayHaveWritten: boolean, { session }: Scope): void {
    const { writeLog, state } = this.engine
    const node = this.node as Node
    if (mayHaveWritten && !node.description?.standby) writeLog.noteWrite(node, session ?? this.scope.session)
    else if (session) writeLog.noteRead(node, session)
    if (effects === null || this.requirement !== null) return

    if (effects.transaction) this.isInTransaction = effects.transaction === 'open'
    state.absorb(effects)
    if (this.hasUncommittedDdl && effects.transaction) state.forgetCatalog()
    this.hasUncommittedDdl = this.isInTransaction && (this.hasUncommittedDdl || effects.changesCatalog)
  }

  override onQueryLeft(query: LeasedQuery, error?: unknown): void {
    super.onQueryLeft(query, error)
    if (this.grant === null && this.queries.size === 0) this.finish()
  }

  onEvicted(cause: unknown): void {
    const node = this.node as Node
    if (!this.isGranted) {
      this.onRetired()
      return
    }
    const error = Object.assign(connectionError('CONNECTION_CLOSED', node.spec.settings), { cause })
    // The user's own client keeps its connection, and so must get it back.
    this.isClosed ||= !this.pool?.borrowed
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
    const request = runInFrame(undefined, () =>
      reserveOn(pool, (error) => this.request === request && this.grant && this.onClosed(error)),
    )
    this.request = request
    request.then(
      (grant) => {
        if (this.request !== request) return grant.handle.release?.()
        this.grant = grant
        // From here on, each query answers to the budget of its own scope.
        this.stopBudget()
        this.onGranted()
        this.resolveResult(grant)
      },
      (error) => this.request === request && this.onRequestFailed(error),
    )
  }

  private giveBack(): void {
    if (!this.isClosed || guardsLeases()) this.grant?.handle.release?.()
    this.grant = null
    if (this.queries.size === 0) this.finish()
  }
}
