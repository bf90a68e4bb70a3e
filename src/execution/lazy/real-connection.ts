import type { Connection, Query, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { ReadReason } from '../../base/telemetry/reasons.js'
import type { Node } from '../../cluster/node.js'
import type { Plans } from '../../consistency/footprint/plans.js'
import type { Statement } from '../../routing/statement-cache.js'
import type { Verdict } from '../../routing/verdict.js'
import type { RememberedSettings, Run } from '../../session/remembered-settings.js'
import { SessionWatch } from '../../session/session-watch.js'
import type { Effects } from '../../sql/effects.js'
import type { SettingChange } from '../../sql/setting-changes.js'
import { Settings } from '../../sql/settings.js'
import type { Target } from '../dispatch/target.js'
import type { LeasedQuery } from '../lease/leased-query.js'
import type { Reservation } from '../lease/reservation.js'
import type { Scope } from '../scope/scope.js'
import { claimsConnection, leavesState, takesLocalSettings } from './needs.js'

/** One statement of a lazy connection's. */
export interface Step {
  readonly query: Query
  readonly statement: Statement
  readonly scope: Scope
  readonly target: Target
  /** Where it does nothing but change settings. */
  readonly changes: readonly SettingChange[] | null
  verdict: Verdict | null
}

/** What a statement asks of the connection. */
interface Needs {
  /** It leaves what a replica cannot be given. */
  readonly state: boolean
  readonly claim: boolean
  /** It meets, or may change, the session's own settings. */
  readonly session: boolean
}

function needsOf({ statement, verdict, query, changes }: Step): Needs {
  if (changes) return { state: false, claim: false, session: true }
  const state = leavesState(statement, verdict, query)
  return { state, claim: claimsConnection(statement, verdict), session: state || !takesLocalSettings(statement) }
}

const COMMITS = new Set(['COMMIT', 'END'])

/** The connection that a lazy one has taken, and what its statements have left there. They come one at a time. */
export class RealConnection {
  /** It has what a replica cannot be given, so reads use it too. */
  hasState = false
  /** It may have a lock or a listener, so it cannot be exchanged for another. */
  isClaimed = false
  private madeWatch: SessionWatch | null = null
  /** The latest statement that may have run a function. Most checkouts end with it, and so need no watch. */
  private unnoted: { readonly step: Step; readonly succeeded: boolean } | null = null
  /** Whether the open transaction may have changed a setting for the session. */
  private isTouched = false
  /** Whether the remembered settings are in the session, rather than given to each transaction. */
  private isInSession = false

  constructor(
    readonly reservation: Reservation,
    readonly connection: Connection,
    private readonly settings: RememberedSettings,
    private readonly plans: Plans,
  ) {}

  get node(): Node | null {
    return this.reservation.node
  }

  get isInTransaction(): boolean {
    return this.reservation.transaction.mayBeOpen
  }

  get isReplaceable(): boolean {
    return !this.isInTransaction && !this.hasState && !this.isClaimed
  }

  /** Finds what functions have set. Null until a statement may have run one. */
  get watch(): SessionWatch | null {
    this.catchWatchUp()
    return this.madeWatch
  }

  private get runOwn(): Run {
    return (text) => this.reservation.runOwn(this.connection, text)
  }

  /** Whether a statement needs nothing of ours before or after it. Nearly all are so, and are spared the promises of `run`. */
  canRunBare({ changes, query }: Step): boolean {
    const { reservation } = this
    return (
      changes === null &&
      this.settings.isEmpty &&
      !reservation.isLost &&
      reservation.target !== 'replica' &&
      !query.stopped
    )
  }

  runBare(step: Step, reason: ReadReason, onOver: () => void): void {
    const needs = needsOf(step)
    if (!this.isInTransaction) this.isInSession = needs.session || this.hasState
    this.onSending(needs)
    const leased = this.send(step, null, reason)
    leased.whenOver(() => {
      this.onEnded(step, leased.hasSucceeded)
      this.isTouched &&= this.isInTransaction
      onOver()
    })
  }

  /** Resolves when the statement is done with the connection. Rejects where a statement of ours has failed. */
  async run(step: Step, reason: ReadReason): Promise<void> {
    const { settings } = this
    const { statement, changes } = step
    // The caller gets the driver's own error for a connection that is gone.
    if (this.reservation.isLost) return this.send(step, null, reason).whenLeft()
    if (changes && !this.isInTransaction) return this.change(step, changes)

    const needs = needsOf(step)
    if (!this.isInTransaction) await this.chooseMode(needs.session || this.hasState)
    this.onSending(needs)

    const isCommit = this.isTouched && !this.isInSession && COMMITS.has(statement.outline.command)
    const beforeCommit = isCommit ? await settings.peek(this.runOwn) : null
    const leased = this.send(step, this.isInSession ? null : settings.current, reason)
    await leased.whenLeft()
    const { hasSucceeded } = leased
    if (changes && hasSucceeded) settings.expect(changes)
    this.onEnded(step, hasSucceeded)
    if (!this.isTouched || this.isInTransaction || this.reservation.isLost) return
    this.isTouched = false
    await this.know(settings.reconcile(this.runOwn, this.isInSession, hasSucceeded ? beforeCommit : null))
  }

  /** Leaves nothing of the lazy connection's settings to the next caller. Null where it has been done at once. */
  giveBack(): Promise<void> | null {
    const { settings, reservation } = this
    if (settings.isInstalled && !reservation.isLost) return this.cleanUp().then(() => reservation.release())
    settings.onSessionGone()
    reservation.release()
    return null
  }

  private onSending(needs: Needs): void {
    this.hasState ||= needs.state
    this.isClaimed ||= needs.claim
    this.isTouched ||= needs.session
  }

  private async cleanUp(): Promise<void> {
    if (this.isInTransaction) await this.reservation.rollBack(this.connection).catch(ignore)
    await this.settings.uninstall(this.runOwn).catch(ignore)
  }

  private async chooseMode(usesSession: boolean): Promise<void> {
    const { settings } = this
    // What a function has set since is newer than what is remembered.
    const mayBeNewer =
      !this.isInSession && settings.current !== null && this.watch && this.watch.objectionTo(null) !== null
    if (mayBeNewer) await settings.reconcile(this.runOwn, false, null)
    this.isInSession = usesSession || settings.isInstalled
    if (this.isInSession) await settings.install(this.runOwn)
  }

  /** The server checks the change and tells its value. It is rolled back, unless the session may have settings already. */
  private async change(step: Step, changes: readonly SettingChange[]): Promise<void> {
    const { settings } = this
    const undoesCode = this.watch !== null && changes.some(({ isReset }) => isReset)
    await this.chooseMode(this.hasState || undoesCode)
    const isTrial = !this.isInSession
    if (isTrial)
      await this.runOwn(`begin; ${settings.current?.localStatement ?? ''}`).catch((error) => this.undo(error))
    try {
      const leased = this.send({ ...step, scope: { ...step.scope, settings: null } }, null, 'session-state')
      await leased.whenLeft()
      const { hasSucceeded } = leased
      if (hasSucceeded && !isTrial) settings.expect(changes)
      if (hasSucceeded) await this.know(settings.learn(this.runOwn, changes))
    } finally {
      if (isTrial) await this.runOwn('rollback').catch(ignore)
    }
  }

  /** The caller has been told that its statement worked, and must not go on without what that has set. */
  private know(asking: Promise<void>): Promise<void> {
    return asking.catch((error) => {
      this.settings.failure ??= { error }
    })
  }

  private async undo(error: unknown): Promise<never> {
    await this.runOwn('rollback').catch(ignore)
    throw error
  }

  private send({ query, scope, target, changes }: Step, remembered: Settings | null, reason: ReadReason): LeasedQuery {
    const settings = Settings.merge(remembered, scope.settings)
    const leased = this.reservation.run(
      query,
      this.connection,
      settings === scope.settings ? scope : { ...scope, settings },
      reason,
    )
    leased.isUndone = changes !== null
    leased.isTargeted = target === 'primary'
    return leased
  }

  private onEnded(step: Step, succeeded: boolean): void {
    const { verdict, changes } = step
    const { outline } = step.statement
    if (succeeded && outline.isSingle && outline.effects?.discards) {
      Object.assign(this, { hasState: false, isClaimed: false, madeWatch: null, unnoted: null })
      this.settings.current = null
      this.settings.onSessionGone()
    } else if (!changes && verdict?.mayWrite !== false && !this.hasState) {
      this.catchWatchUp()
      this.unnoted = { step, succeeded }
    }
  }

  private catchWatchUp(): void {
    if (this.unnoted === null) return
    const { step, succeeded } = this.unnoted
    this.unnoted = null
    this.madeWatch ??= this.createWatch()
    this.madeWatch.note(step.statement, step.query, succeeded, null)
  }

  private createWatch(): SessionWatch {
    const absorb = ({ state, temporary }: Effects): void => {
      this.hasState ||= state !== null || temporary.length > 0
    }
    // The remembered settings are no function's doing, and replicas get them too.
    const run = async (text: string): Promise<TextRow[]> => {
      const own = await this.settings.stillInstalled(this.runOwn)
      const rows = await this.runOwn(text)
      return rows.filter(([kind, name]) => kind !== 'setting' || !own.includes(String(name).toLowerCase()))
    }
    return new SessionWatch(this.plans, { pin: null, absorb, isTemporary: isNever }, () => ({ run }))
  }
}

const isNever = (): boolean => false
