import type { Query } from '../base/driver/port.js'
import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { keepingAlive } from '../base/time.js'
import { MAX_ROUNDS, type Plans } from '../consistency/footprint/plans.js'
import { isMissing, type MissingMetadata } from '../routing/missing-metadata.js'
import type { Router } from '../routing/router.js'
import type { Statement } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { type Assignment, assigning, lowerCase, Settings, setConfigCalls } from '../sql/settings.js'
import { CodeWatch } from './code-watch.js'
import { type Ask, readSettings, survey } from './read-back.js'
import { type SettingChange, sessionUseOf } from './session-use.js'
import { type PoolObjects, TemporaryTables } from './temporary-tables.js'
import { TransactionState } from './transaction-state.js'

export interface SessionParts {
  readonly router: Router
  readonly plans: Plans
  readonly objects: PoolObjects
  readonly policy: Policy
  readonly telemetry: Telemetry
}

/**
 * Whose session a `SessionState` describes.
 * - `pool`: any connection of a postgres.js pool of several. No session can be asked, so a setting pins the pool.
 * - `pool-of-one`: the one connection under `max: 1`.
 * - `own`: a connection that one caller holds, or a node-postgres client.
 */
export type SessionKind = 'pool' | 'pool-of-one' | 'own'

/** Whoever wants to know. Once it is done, the session may be running another statement, and is asked no more. */
interface Caller {
  readonly isDone: boolean
}

/** Past this many names of settings, a session's reads stay on the primary. */
const MAX_NAMES = 200

const staying = (why: string): Verdict => toPrimary('session-state', why, false)
const IN_TRANSACTION = toPrimary('transaction', 'it runs in a transaction', false)
const NEEDS_TRANSACTION = toPrimary('transaction', 'its answer may depend on its transaction', false)
const MAY_SET = toPrimary('function', 'a function in it may change the session')
const BEING_SET = staying('a statement that changes the session is running')
const COPYING = staying("a COPY has the pool's one connection")
const HAS_TEMPORARY_TABLES = staying('its connection has temporary tables')
const MAY_BE_SET = staying('it reads a setting that a function may have changed')
const UNREAD = staying('the settings of its connection could not be read')
const NOT_FOR_STANDBY = staying('its connection has an isolation level or an encoding that a replica cannot be given')

/**
 * What a session on the primary holds that a replica lacks: a transaction, settings, temporary tables and locks.
 *
 * Statements run for real, and this class only notes that they may have changed something. Before the next read leaves
 * the session, the values are read back from the server, and the read takes them to the replica in its prelude.
 */
export class SessionState {
  readonly transaction = new TransactionState()
  readonly temporary: TemporaryTables
  /** The session's settings as last read back, outside a transaction. */
  settings: Settings | null = null
  /** The session may have a lock, a listener or a cursor, so its connection cannot be exchanged for another. */
  private isClaimed = false
  /** Set once the session has something that cannot be read back. */
  private pin: Verdict | null = null
  /** In the order in which they were last set, since a role may or may not be allowed to set what follows it. */
  private readonly settingNames = new Set<string>()
  /** What has to be read back: nothing, the values of `settingNames`, or first the names too. */
  private outdated: 'nothing' | 'values' | 'names' = 'nothing'
  /** The server cannot list custom settings such as `app.tenant`, so once code has run, any of them may be set. */
  private mayHaveUnlistedSettings = false
  private readonly code: CodeWatch
  private asking: Promise<void> | null = null
  private settersInFlight = 0
  private copiesInFlight = 0

  /** `tracksSettings` is false where no read will ever leave the session, or `session_state` says to ignore them. */
  constructor(
    private readonly parts: SessionParts,
    readonly kind: SessionKind,
    readonly tracksSettings: boolean,
  ) {
    this.temporary = kind === 'own' ? new TemporaryTables() : parts.objects.temporary
    this.code = new CodeWatch(parts.plans)
  }

  /** Why no read may leave the session now, as far as that is known without asking. */
  get blocker(): Verdict | null {
    if (this.transaction.mayBeOpen && !this.isSplit) return IN_TRANSACTION
    if (this.copiesInFlight > 0) return COPYING
    if (this.settersInFlight > 0) return this.pin ?? BEING_SET
    // The router knows a pool's temporary tables by name, and keeps only the reads that use them on the primary.
    const hasTables = this.kind === 'own' ? !this.temporary.isEmpty : this.temporary.isOverfull
    return this.pin ?? (hasTables ? HAS_TEMPORARY_TABLES : null)
  }

  /** Whether a transaction is open whose reads may still use a replica. */
  get isSplit(): boolean {
    const { transaction } = this
    return transaction.mayBeOpen && transaction.isSplittable && this.parts.policy.transactions === 'split'
  }

  get hasSettingNames(): boolean {
    return this.settingNames.size > 0
  }

  /** Whether the session has set a role, a schema or a custom setting, which decide whose rows a statement sees. */
  get hasIdentitySettings(): boolean {
    return [...this.settingNames].some((name) => /^(role|search_path)$|\./.test(name))
  }

  get isPinned(): boolean {
    return this.pin !== null
  }

  /** Whether the connection is in the middle of something of the application's. */
  get isOccupied(): boolean {
    return this.transaction.mayBeOpen || this.copiesInFlight > 0
  }

  /** Whether a new connection, once given `settings`, would serve as well as the present one. */
  get isReplaceable(): boolean {
    const isKnown = this.outdated === 'nothing' || (this.outdated === 'names' && this.settingNames.size === 0)
    return isKnown && !this.isClaimed && !this.isOccupied && this.pin === null && this.temporary.isEmpty
  }

  /** Call as a statement is sent in the session. Call what it returns when the statement has ended. */
  onSending(statement: Statement, query: Query, verdict: Verdict): (() => void) | null {
    const { effects } = statement.outline
    if (effects === null && !verdict.state && !query.isStream) return null
    if (effects) this.temporary.add(effects)
    const isOneConnection = this.kind !== 'pool'
    const isSetter = !isOneConnection && this.tracksSettings && this.stateLeftBy(statement, query, verdict) !== null
    const count = (change: number): void => {
      if (isSetter) this.settersInFlight += change
      if (isOneConnection && effects?.transaction) this.transaction.boundariesInFlight += change
      if (this.kind === 'pool-of-one' && query.isStream) this.copiesInFlight += change
    }
    count(1)
    return () => count(-1)
  }

  /** Call when a statement has ended in the session, after `transaction` has heard of it. */
  onEnded(statement: Statement, query: Query, verdict: Verdict, succeeded: boolean): void {
    const { effects, isSingle } = statement.outline
    if (!succeeded && isSingle) return
    if (this.kind === 'pool') {
      const state = this.tracksSettings ? this.stateLeftBy(statement, query, verdict) : null
      if (state !== null) this.pinFor(state)
      return
    }
    if (effects && isSingle && !this.transaction.mayBeOpen) {
      this.temporary.remove(effects.dropped)
      if (effects.discards) this.forgetAll()
    }
    const use = sessionUseOf(statement)
    // A volatile function may have taken a lock for the session.
    const own = this.parts.router.cached(statement)
    this.isClaimed ||= use.claimsConnection || (own?.reason === 'function' && own.mayWrite && !use.isInert)
    if (!this.tracksSettings) return
    const unreadable = use.unreadableState ?? verdict.state
    if (unreadable) this.pinFor(unreadable)
    for (const change of use.changes) this.noteChange(change, query)
    if (!use.isInert) this.code.note(statement, query, verdict.mayWrite)
  }

  /**
   * Why a read cannot leave the session, or null where it can. A null statement stands for a whole transaction.
   * `ask` is null while the session has no connection. Never rejects.
   */
  whyNotReplica(
    statement: Statement | null,
    ask: () => Ask | null,
    caller: Caller,
  ): Verdict | null | Promise<Verdict | null> {
    if (this.kind === 'pool' || !this.tracksSettings) return this.blocker
    const answer = this.judge(statement)
    return isVerdict(answer) ? answer : keepingAlive(this.learn(statement, ask, caller))
  }

  /** What a read that has left the session runs under, in a scope with these settings. */
  settingsForRead(scopeSettings: Settings | null): Settings | null {
    const { transaction } = this
    return transaction.mayBeOpen
      ? transaction.settingsForSplitRead(scopeSettings)
      : Settings.merge(this.settings, scopeSettings)
  }

  /** The state of a connection that a caller takes from a node's pool. `absorb` gets that of the primary's back. */
  fork(isOnPrimary: boolean, tracksSettings: boolean): SessionState {
    const isSameSession = isOnPrimary && this.kind === 'pool-of-one' && this.tracksSettings
    const held = new SessionState(this.parts, 'own', tracksSettings || isSameSession)
    if (isOnPrimary) held.pin = this.pin
    if (isSameSession) {
      held.settings = this.settings
      held.takeOver(this)
    }
    return held
  }

  /** Takes over what a caller has left on a connection of this pool. Of a pool of several, only tables are followed. */
  absorb(held: SessionState): void {
    if (!held.temporary.isEmpty) this.temporary.add({ temporary: held.temporary.all, renamed: [] })
    if (this.kind !== 'pool-of-one' || !this.tracksSettings) return
    if (held.pin && held.pin !== this.pin) this.pinAs(held.pin)
    this.takeOver(held)
  }

  /** The statement that gives a connection back its earlier settings, or null where none was changed. */
  resetTo(earlier: Settings | null): string | null {
    const names = [...this.settingNames].reverse()
    const assignments = names.map((name): Assignment => [name, earlier?.values.get(name) ?? null])
    return names.length > 0 ? assigning(assignments, false) : null
  }

  /** Call when the connection of a replaceable session is gone. What code may have left there went with it. */
  onConnectionReplaced(): void {
    this.code.clear()
    this.outdated = 'nothing'
    this.mayHaveUnlistedSettings = false
  }

  /** Call when these settings will be given to the session's connection before its next statement. */
  adopt(settings: Settings | null): void {
    this.settings = settings
    for (const name of settings?.values.keys() ?? []) this.settingNames.add(name)
  }

  /** Has a new connection's first statement restore the settings. Reads on replicas let the old one idle out. */
  restoring(statement: string): string {
    // Values that may have changed since they were read are lost with their connection, as on a plain client.
    if (this.outdated !== 'nothing' || this.settings === null) return statement
    return `select first.*, ${setConfigCalls([...this.settings.values], false)} from (${statement}) first`
  }

  private judge(statement: Statement | null): Verdict | null | MissingMetadata | 'ask' {
    const { blocker, transaction } = this
    if (blocker) return blocker
    const isSplit = transaction.mayBeOpen
    const plan = statement && this.parts.plans.ofRead(statement)
    if (plan && isMissing(plan)) return plan
    // EXPLAIN without ANALYZE calls nothing.
    if (plan?.session.mayChange && statement?.outline.candidates.some(({ runs }) => runs)) return MAY_SET
    const isShow = statement?.outline.command === 'SHOW'
    if (isSplit && (isShow || plan?.session.dependsOnTransaction !== false)) return NEEDS_TRANSACTION

    const hasRunCode = this.code.check()
    if (typeof hasRunCode !== 'boolean') return hasRunCode
    if (hasRunCode) this.noteUnknownChange()
    if (this.mayHaveUnlistedSettings && (isShow || plan?.session.isRead !== false)) return MAY_BE_SET
    const isKnown = isSplit ? transaction.readBack !== null : this.outdated === 'nothing'
    if (this.asking || !isKnown) return 'ask'

    const values = (isSplit ? transaction.readBack?.settings : this.settings)?.values
    if (values === undefined) return null
    // A setting in a prelude comes too late to decide the isolation level of the transaction that it is in.
    const isolation = isSplit ? undefined : values.get('default_transaction_isolation')
    const isTooStrict = isolation === 'serializable' || (isolation === 'repeatable read' && statement === null)
    return isTooStrict || (values.get('client_encoding') ?? 'UTF8') !== 'UTF8' ? NOT_FOR_STANDBY : null
  }

  private async learn(
    statement: Statement | null,
    connection: () => Ask | null,
    caller: Caller,
  ): Promise<Verdict | null> {
    const tablesBefore = this.temporary.all.length
    for (let round = 0; round < MAX_ROUNDS && !caller.isDone; round++) {
      const answer = this.judge(statement)
      // The read's verdict was reached before a new temporary table was found, which may hide one that it names.
      if (isVerdict(answer)) return answer ?? (this.temporary.all.length > tablesBefore ? HAS_TEMPORARY_TABLES : null)
      if (answer !== 'ask') await this.parts.plans.learn(answer)
      else {
        const ask = connection()
        if (ask === null) return this.isReplaceable ? null : UNREAD
        this.asking ??= this.readBack(ask).finally(() => (this.asking = null))
        try {
          await this.asking
        } catch {
          break
        }
      }
    }
    return UNREAD
  }

  /** Asks the server for what is outdated. A statement that ends meanwhile marks it as outdated again. */
  async readBack(ask: Ask): Promise<void> {
    const { transaction, settingNames, outdated } = this
    const isInTransaction = transaction.mayBeOpen
    this.outdated = 'nothing'
    try {
      if (outdated === 'names') {
        const found = await survey(ask)
        for (const name of found.settingNames) settingNames.add(lowerCase(name))
        this.temporary.add({ temporary: found.temporaryTables, renamed: [] })
        if (found.isOtherUser) this.pinFor('SET SESSION AUTHORIZATION')
      }
      if (isInTransaction) {
        const names = [...settingNames].filter((name) => !transaction.localNames.has(name))
        const { settings, isolation } = await readSettings(ask, [...names, ...transaction.localNames])
        transaction.readBack = { settings }
        if (isolation !== 'read committed' && isolation !== 'read uncommitted') transaction.stopSplitting()
        // The session's own values show only once the transaction has ended.
        if (outdated !== 'nothing' && settingNames.size > 0) this.outdated = 'values'
      } else this.settings = settingNames.size > 0 ? (await readSettings(ask, settingNames)).settings : null
    } catch (error) {
      if (outdated === 'names' || this.outdated === 'nothing') this.outdated = outdated
      throw error
    }
  }

  private noteChange({ name: source, isLocal }: SettingChange, query: Query): void {
    const { transaction } = this
    const name = typeof source === 'number' ? query.parameters.given(source) : source
    const isKnown = typeof name === 'string' && lowerCase(name) !== 'session_authorization'
    transaction.readBack = null
    if (isTrue(isLocal, query)) {
      if (!transaction.mayBeOpen) return
      if (isKnown && transaction.localNames.size < MAX_NAMES) moveToEnd(transaction.localNames, lowerCase(name))
      else transaction.stopSplitting()
    } else if (!isKnown) this.noteUnknownChange()
    else if (this.settingNames.size >= MAX_NAMES) this.pinFor('a large number of settings')
    else {
      moveToEnd(this.settingNames, lowerCase(name))
      if (this.outdated === 'nothing') this.outdated = 'values'
    }
  }

  private noteUnknownChange(): void {
    this.outdated = 'names'
    this.mayHaveUnlistedSettings = true
    this.transaction.readBack = null
  }

  /** The command or function by which a statement changes its session's settings, if it does. */
  private stateLeftBy({ outline: { effects } }: Statement, query: Query, verdict: Verdict): string | null {
    const isSessionWide = effects?.localFlags.some((position) => !isTrue(position, query))
    return verdict.state ?? (isSessionWide ? 'set_config()' : (effects?.state ?? null))
  }

  private pinFor(state: string): void {
    this.pinAs(staying(`${state} left state on its connection`))
  }

  private pinAs(pin: Verdict): void {
    this.pin ??= pin
    if (this.kind === 'own') return
    this.parts.telemetry.warnOnce(
      'session-state',
      `${pin.explanation}, so this client now stays on the primary. Put the setting in the driver's \`connection\` option, use SET LOCAL in a transaction, or set session_state: 'ignore'.`,
    )
  }

  private takeOver(other: SessionState): void {
    for (const name of other.settingNames) moveToEnd(this.settingNames, name)
    const mayDiffer = other.outdated === 'values' || other.settings !== this.settings
    if (other.outdated === 'names' || other.asking) this.outdated = 'names'
    else if (mayDiffer && this.outdated === 'nothing') this.outdated = 'values'
    this.mayHaveUnlistedSettings ||= other.mayHaveUnlistedSettings
    this.code.takeOver(other.code)
  }

  /** After DISCARD ALL. */
  private forgetAll(): void {
    this.onConnectionReplaced()
    this.temporary.remove(this.temporary.all)
    this.settingNames.clear()
    this.settings = null
    this.pin = null
    this.isClaimed = false
  }
}

function isVerdict(answer: Verdict | null | MissingMetadata | 'ask'): answer is Verdict | null {
  return answer === null || (answer !== 'ask' && !isMissing(answer))
}

/** A number is the position of the parameter that holds the flag. */
function isTrue(flag: boolean | number, query: Query): boolean {
  return typeof flag === 'boolean' ? flag : /^(true|t|on)$/i.test(String(query.parameters.given(flag)))
}

function moveToEnd(names: Set<string>, name: string): void {
  names.delete(name)
  names.add(name)
}
