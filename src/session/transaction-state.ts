import type { Prelude, TextRow, TransactionStatus } from '../base/driver/port.js'
import { type Footprint, NOTHING } from '../consistency/footprint/footprints.js'
import type { Statement } from '../routing/statement-cache.js'
import { type Assignment, assigning, reading, Settings } from '../sql/settings.js'
import { preludeOf, settingsWouldLapse } from './prelude.js'
import { sessionUseOf } from './session-use.js'

/** What goes around one statement on a held connection, so that it runs under its scope's role and settings. */
export interface Surroundings {
  readonly prelude: Prelude | null
  /** Gives the statement that undoes the prelude, which has to run before anything else does. */
  readonly undo: (() => string | null) | null
}

export const BARE: Surroundings = { prelude: null, undo: null }

/** How a statement left its transaction. A statement outside a transaction is one of its own, and commits. */
export type Ending = 'still-open' | 'committed' | 'rolled-back'

/** Whether one connection is in a transaction, and what that transaction has done so far. */
export class TransactionState {
  /** What others will see once the transaction commits. */
  written: Footprint = NOTHING
  hasRunDdl = false
  /** A scope's timeout or signal stopped a statement, so the caller may leave without a ROLLBACK. */
  wasCutShort = false
  /** Statements that open or close a transaction, and have been sent and not answered. */
  boundariesInFlight = 0
  /** The settings that the transaction has changed for its own duration. */
  readonly localNames = new Set<string>()
  /** The settings in force, as read back for a split read. Null until they have been read, and after any change. */
  readBack: { readonly settings: Settings | null } | null = null
  /** `unknown` follows a text that failed somewhere between its BEGINs and COMMITs. */
  private status: 'idle' | 'open' | 'failed' | 'unknown' = 'idle'
  private splitting: 'possible' | 'over' = 'possible'
  /**
   * The settings of the scope that the transaction began in. They are given once, before any savepoint, so that a
   * rollback to one never takes them away. An inner scope's are undone after each of its statements.
   */
  private scopeSettings: Settings | null = null
  private areScopeSettingsInForce = false

  get mayBeOpen(): boolean {
    return this.status !== 'idle' || this.boundariesInFlight > 0
  }

  get isSurelyOpen(): boolean {
    return (this.status === 'open' || this.status === 'failed') && this.boundariesInFlight === 0
  }

  /** Whether the transaction has yet to write or lock, so that `transactions: 'split'` may move its reads. */
  get isSplittable(): boolean {
    return this.splitting === 'possible' && this.status !== 'failed' && this.status !== 'unknown'
  }

  get hasOnlyRead(): boolean {
    return this.splitting === 'possible'
  }

  /** The statements that give the transaction its scope's settings, until they are known to have run. */
  get pendingCommands(): string[] {
    return this.areScopeSettingsInForce || this.scopeSettings === null ? [] : this.scopeSettings.localCommands
  }

  onOpened(scopeSettings: Settings | null): void {
    // COMMIT AND CHAIN opens the next transaction in the same scope.
    const kept = this.status === 'idle' ? scopeSettings : this.scopeSettings
    this.onClosed()
    this.status = 'open'
    this.scopeSettings = kept
  }

  onClosed(): void {
    this.status = 'idle'
    this.splitting = 'possible'
    this.scopeSettings = null
    this.areScopeSettingsInForce = false
    this.wasCutShort = false
    this.readBack = null
    if (this.localNames.size > 0) this.localNames.clear()
  }

  /** Call after a ROLLBACK of our own, or of the driver's. */
  onRolledBack(): void {
    this.onClosed()
    this.written = NOTHING
    this.hasRunDdl = false
  }

  /** Call for a transaction whose statements so far ran unseen, or on another handle. */
  onFoundOpen(written: Footprint): void {
    if (this.status !== 'idle') return
    this.status = 'open'
    this.splitting = 'over'
    this.written = written
  }

  onPendingCommandsRun(): void {
    this.areScopeSettingsInForce = true
  }

  /** Call when a savepoint has been released or rolled back to. */
  onSavepointEnded(): void {
    if (this.status === 'failed') this.status = 'open'
    this.readBack = null
  }

  stopSplitting(): void {
    this.splitting = 'over'
  }

  /** Call when a statement has ended on the connection. `reported` is the server's own word, where the driver shows it. */
  onEnded(
    { outline }: Statement,
    succeeded: boolean,
    scopeSettings: Settings | null,
    reported: TransactionStatus | undefined,
  ): Ending {
    const change = outline.effects?.transaction
    const wasIdle = this.status === 'idle'
    if (change === 'open' && succeeded) {
      // A second BEGIN only earns a warning.
      if (wasIdle || (outline.command !== 'BEGIN' && outline.command !== 'START')) this.onOpened(scopeSettings)
    }
    // A COMMIT that fails has still ended its transaction, but an earlier statement's error skips it.
    else if (change === 'close' && (succeeded || outline.isSingle)) this.onClosed()
    else if (change && (!outline.isSingle || !wasIdle)) this.status = 'unknown'
    else if (!succeeded && this.status === 'open') this.status = 'failed'
    else if (succeeded && outline.command === 'ROLLBACK') this.onSavepointEnded()

    if (reported === 'I') this.onClosed()
    else if (reported) this.status = reported === 'T' ? 'open' : 'failed'
    if (this.status === 'idle') this.wasCutShort = false

    if (!change) return this.status === 'idle' ? 'committed' : 'still-open'
    if (!outline.isSingle) return 'committed'
    if (outline.command === 'BEGIN' || outline.command === 'START') return 'still-open'
    return outline.command === 'ROLLBACK' || outline.command === 'ABORT' ? 'rolled-back' : 'committed'
  }

  /** Call as a statement is sent, when no BEGIN or COMMIT is unanswered. Throws where the settings could not hold. */
  surround(statement: Statement, settings: Settings | null, onlyReads: boolean): Surroundings {
    if (settings === null && this.scopeSettings === null) return BARE
    const { control } = sessionUseOf(statement)
    if (control === 'only') return BARE
    if (this.status === 'unknown') throw settingsWouldLapse('a failed text may have left one open')
    if (control === 'mixed' || (control === 'closing' && this.status === 'idle'))
      throw settingsWouldLapse('its text opens or ends one')
    if (this.status === 'idle') return { prelude: preludeOf(null, settings, onlyReads), undo: null }

    const { outline, text } = statement
    const pending = this.pendingCommands
    const inner = outline.isSingle && outline.command === 'SAVEPOINT' ? [] : this.innerSettings(settings)
    if (inner.length === 0) {
      const prelude = { statements: pending, opensTransaction: false, onlyReads, accepts: null }
      return pending.length === 0 ? BARE : { prelude, undo: null }
    }
    if (!outline.isSingle && /\bsavepoint\b/i.test(text))
      throw settingsWouldLapse('a savepoint in its text would keep them')
    let before: TextRow | undefined
    const accepts = (rows: TextRow[]): boolean => {
      before = rows.at(-2)
      return true
    }
    const statements = [...pending, reading(inner.map(([name]) => name)), assigning(inner, true)]
    const undo = (): string | null => {
      const earlier = inner.map(([name], index): Assignment => [name, before?.[index] ?? null])
      return before && this.status === 'open' ? assigning(earlier.reverse(), true) : null
    }
    return { prelude: { statements, opensTransaction: false, onlyReads, accepts }, undo }
  }

  /** Whether a statement under these settings needs `surround` to set and undo some of them. */
  differsFrom(settings: Settings | null): boolean {
    return settings !== null && settings !== this.scopeSettings
  }

  /** What a replica has to be given to answer as this transaction would, in a scope with these settings. */
  settingsForSplitRead(settings: Settings | null): Settings | null {
    const readBack = this.readBack?.settings ?? null
    const inForce = this.areScopeSettingsInForce
      ? Settings.merge(this.scopeSettings, readBack)
      : Settings.merge(readBack, this.scopeSettings)
    const inner = this.innerSettings(settings)
    return inner.length === 0 ? inForce : Settings.of(inForce, inner)
  }

  private innerSettings(settings: Settings | null): Assignment[] {
    if (!this.differsFrom(settings)) return []
    return [...(settings?.values ?? [])].filter(([name, value]) => this.scopeSettings?.values.get(name) !== value)
  }
}
