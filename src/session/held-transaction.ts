import type { Prelude, TextRow } from '../base/driver/port.js'
import type { Statement } from '../routing/statement-cache.js'
import { type Assignment, assigning, reading, type Settings } from '../sql/settings.js'
import { transactionControlOf } from '../sql/transaction-control.js'
import { preludeOf, settingsWouldLapse } from './prelude.js'

/** What goes around one statement. */
export interface Surroundings {
  readonly prelude: Prelude | null
  /** Gives the statement that undoes the prelude, which has to run before anything else does. */
  readonly undo: (() => string | null) | null
}

export const BARE: Surroundings = { prelude: null, undo: null }

/**
 * Whether a held connection is in a transaction, and the settings that it began under. Those are given once, before any
 * savepoint. An inner scope's are undone after each of its statements, so a rollback to a savepoint never brings any back.
 */
export class HeldTransaction {
  /** `unknown` follows a text that failed somewhere between its BEGINs and COMMITs. */
  private status: 'open' | 'closed' | 'unknown' = 'closed'
  private own: Settings | null = null
  private isOwnInForce = false

  get mayBeOpen(): boolean {
    return this.status !== 'closed'
  }

  /** The statements that give the transaction its own settings, until they are known to have run. */
  get pending(): string[] {
    return this.isOwnInForce || this.own === null ? [] : this.own.localCommands
  }

  onOpened(settings: Settings | null): void {
    if (this.status === 'closed') this.own = settings
    this.status = 'open'
    this.isOwnInForce = false
  }

  onPendingRun(): void {
    this.isOwnInForce = true
  }

  /** Call as a statement is sent, when no BEGIN or COMMIT is unanswered. Throws where the settings could not hold. */
  surround(statement: Statement, settings: Settings | null, onlyReads: boolean): Surroundings {
    if (settings === null && this.own === null) return BARE
    const control = transactionControlOf(statement)
    if (control === 'only') return BARE
    if (this.status === 'unknown') throw settingsWouldLapse('a failed text may have left one open')
    if (control === 'mixed' || (control === 'closing' && this.status === 'closed'))
      throw settingsWouldLapse('its text opens or ends one')
    if (this.status === 'closed') return { prelude: preludeOf(null, settings, onlyReads), undo: null }

    const { pending } = this
    const inner = this.innerSettings(statement, settings)
    if (inner.length === 0)
      return pending.length === 0
        ? BARE
        : { prelude: { statements: pending, opensTransaction: false, onlyReads, accepts: null }, undo: null }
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

  onEnded({ outline }: Statement, settings: Settings | null, { prelude }: Surroundings, succeeded: boolean): void {
    if (succeeded && prelude?.opensTransaction === false) this.onPendingRun()
    const change = outline.effects?.transaction
    if (change === 'open' && succeeded) this.onOpened(settings)
    // A COMMIT that fails has still ended its transaction.
    else if (change === 'close' && (succeeded || outline.isSingle)) Object.assign(this, { status: 'closed', own: null })
    else if (change && (!outline.isSingle || this.status !== 'closed')) this.status = 'unknown'
  }

  /** Those that differ from the transaction's own. */
  private innerSettings({ outline, text }: Statement, settings: Settings | null): Assignment[] {
    if (settings === this.own || (outline.isSingle && outline.command === 'SAVEPOINT')) return []
    const inner = [...(settings?.values ?? [])].filter(([name, value]) => this.own?.values.get(name) !== value)
    if (inner.length > 0 && !outline.isSingle && /\bsavepoint\b/i.test(text))
      throw settingsWouldLapse('a savepoint in its text would keep them')
    return inner
  }
}
