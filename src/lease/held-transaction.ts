import type { Prelude, TextRow } from '../driver/port.js'
import { preludeOf, settingsWouldLapse } from '../execution/prelude.js'
import type { Statement } from '../router/statement-cache.js'
import { type Assignment, assigning, reading, type Settings } from '../statement/settings.js'
import { transactionControlOf } from '../statement/transaction-control.js'

/** Settings that were sent in the open transaction. They are known to hold once a query behind them has succeeded. */
interface Sent {
  readonly settings: Settings | null
  readonly prelude: Prelude
  isConfirmed: boolean
}

/** Whether a held connection is in a transaction, and which transaction-local settings we have given it. */
export class HeldTransaction {
  /** `unknown` follows a text that failed somewhere between its BEGINs and COMMITs. */
  private status: 'open' | 'closed' | 'unknown'
  private sent: Sent | null = null
  /** The names that we have set, each with the value to go back to. */
  private readonly before = new Map<string, string | null>()
  private hasSavepoint = false
  /** A rollback to a savepoint may undo settings unseen, so they are sent with every query. */
  private isRevocable = false

  constructor(isOpen: boolean) {
    this.status = isOpen ? 'open' : 'closed'
  }

  get mayBeOpen(): boolean {
    return this.status !== 'closed'
  }

  /** Whether a query needs a prelude even outside any scope, to undo an earlier one. */
  get hasSettings(): boolean {
    return this.before.size > 0
  }

  /** Whether these differ from what the open transaction was given, so that the earlier values have to be known. */
  wouldChange(settings: Settings | null): boolean {
    return this.hasSettings && this.sent?.settings !== settings
  }

  /** Call as a statement is sent, when no BEGIN or COMMIT is unanswered. Throws where the settings could not hold. */
  preludeFor(statement: Statement, settings: Settings | null, onlyReads: boolean): Prelude | null {
    const prelude = settings || this.hasSettings ? this.carry(statement, settings, onlyReads) : null
    if (!statement.outline.isSingle || statement.outline.command === 'SAVEPOINT') this.onSavepoint()
    return prelude
  }

  onSavepoint(): void {
    this.hasSavepoint = true
  }

  onEnded({ outline }: Statement, prelude: Prelude | null, succeeded: boolean): void {
    if (succeeded && this.sent?.prelude === prelude) this.sent.isConfirmed = true
    const change = outline.effects?.transaction
    if (!change) return
    // A COMMIT that fails has still ended its transaction.
    if (succeeded || (outline.isSingle && change === 'close')) this.status = change === 'open' ? 'open' : 'closed'
    else if (!outline.isSingle || this.status !== 'closed') this.status = 'unknown'
    this.sent = null
    if (this.status !== 'closed') return
    this.before.clear()
    this.hasSavepoint = false
    this.isRevocable = false
  }

  private carry(statement: Statement, settings: Settings | null, onlyReads: boolean): Prelude | null {
    const control = transactionControlOf(statement)
    // A SELECT ahead of SET TRANSACTION would take the snapshot too early.
    if (control === 'only') return null
    if (control === 'mixed') throw settingsWouldLapse('its text opens or ends one')
    if (this.status === 'unknown') throw settingsWouldLapse('a failed text may have left one open')
    if (this.status === 'closed') return preludeOf(null, settings, onlyReads)
    if (this.sent?.settings === settings && this.sent.isConfirmed && !this.isRevocable) return null

    const prelude = this.changeTo(settings, onlyReads)
    this.sent = { settings, prelude, isConfirmed: false }
    this.isRevocable ||= this.hasSavepoint
    return prelude
  }

  private changeTo(settings: Settings | null, onlyReads: boolean): Prelude {
    const { before } = this
    const added = [...(settings?.values.keys() ?? [])].filter((name) => !before.has(name))
    for (const name of added) before.set(name, null)
    const assignments = [...before].map(([name, value]): Assignment => [name, settings?.values.get(name) ?? value])
    const assign = assigning(assignments, true)
    if (added.length === 0) return { statements: [assign], opensTransaction: false, onlyReads, accepts: null }
    const remember = ([row]: TextRow[]): boolean => {
      for (const [index, name] of added.entries()) before.set(name, row?.[index] ?? null)
      return true
    }
    return { statements: [reading(added), assign], opensTransaction: false, onlyReads, accepts: remember }
  }
}
