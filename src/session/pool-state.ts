import type { Query } from '../base/driver/port.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Catalog } from '../routing/catalog/catalog.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { type Effects, noEffects } from '../sql/effects.js'
import type { Name } from '../sql/facts.js'

/** Past this many temporary tables, every read stays on the primary. */
const MAX_TEMPORARY = 10_000

const IN_TRANSACTION = toPrimary('transaction', 'a transaction opened with a raw BEGIN has not ended')
const BEING_SET = toPrimary('session-state', 'a statement that changes the session is running')

const COPYING = toPrimary('session-state', "a COPY has the pool's one connection")

/** A statement's effects, with what only its parameters or the catalog can tell. */
export function effectsOf(effects: Effects | null, verdict: Verdict | null, query: Query): Effects | null {
  const isSessionWide = effects?.localFlags.some(
    (position) => !/^(true|t|on)$/i.test(String(query.parameters.given(position))),
  )
  const state = verdict?.state ?? (isSessionWide ? 'set_config()' : null)
  return state ? { ...(effects ?? noEffects()), state } : effects
}

/** What statements have left on the primary's pooled connections, and a replica therefore lacks. */
export class PoolState {
  /** Why every statement must use the primary, if it must. */
  pin: Verdict | null = null
  /** Whether a raw BEGIN has been sent on the pool's one connection, and has not ended. */
  isInTransaction = false
  /** Counts the DDL run through this client. */
  catalogChanges = 0

  private settings: Verdict | null = null
  private settersRunning = 0
  private copiesRunning = 0

  private transactionsOpened = 0
  private hasUncommittedDdl = false
  private readonly temporary = new Set<string>()

  constructor(
    /** With one connection, the next query is sure to meet whatever was left. */
    readonly isSingle: boolean,
    private readonly pinsOnSettings: boolean,
    private readonly catalog: Catalog,
    private readonly telemetry: Telemetry,
  ) {}

  /** Whether the pool's one connection is in the middle of something of the application's. */
  get isOccupied(): boolean {
    return this.isInTransaction || this.copiesRunning > 0
  }

  get hasTemporaryTables(): boolean {
    return this.temporary.size > 0
  }

  isTemporary(name: string): boolean {
    return this.temporary.has(name)
  }

  get canBePinned(): boolean {
    return this.pinsOnSettings && this.settings === null
  }

  /** `regclass` names a table in a string or a parameter, where it cannot be seen. */
  objectionToText(text: string): Verdict | null {
    const mayNameOne = this.temporary.size > 0 && /regclass/i.test(text)
    return mayNameOne ? toPrimary('relation', 'regclass may name a temporary table', false) : null
  }

  objectionTo({ kind, schema, name }: Name): Verdict | undefined {
    const isTemporary = kind === 'relation' && schema === null && this.temporary.has(name)
    return isTemporary ? toPrimary('relation', `${name} is temporary`) : undefined
  }

  /** Call as a statement is sent on the pool. Returns what to call when it has ended. */
  track(effects: Effects, isSingleStatement: boolean): (succeeded: boolean) => void {
    const sets = effects.state !== null && this.pinsOnSettings
    if (sets) this.settersRunning++
    if (effects.begins && this.isSingle) this.isInTransaction = true
    const opened = effects.begins ? ++this.transactionsOpened : this.transactionsOpened
    this.addTemporary(effects)
    this.repin()

    return (succeeded) => {
      if (sets) this.settersRunning--
      // A COMMIT that fails has still ended its transaction, but an earlier statement's error skips it.
      const closes = effects.transaction === 'close' && (succeeded || isSingleStatement)
      if (closes && opened === this.transactionsOpened) this.isInTransaction = false
      if (succeeded) this.removeDropped(isSingleStatement ? effects : { ...effects, dropped: [] })
      if (sets && (succeeded || !isSingleStatement)) this.keepSettings(effects)
      this.hasUncommittedDdl ||= effects.changesCatalog
      if (effects.changesCatalog || (closes && this.hasUncommittedDdl)) this.forgetCatalog()
      this.hasUncommittedDdl &&= this.isInTransaction
      this.repin()
    }
  }

  /** With one connection, what is started during a COPY meets it there, as on a plain client. Returns what ends that. */
  trackCopy(): () => void {
    const count = (change: number): void => {
      if (this.isSingle) this.copiesRunning += change
      this.repin()
    }
    count(1)
    return () => count(-1)
  }

  /** Call for a statement that has taken effect on a connection of `begin` or `reserve`. */
  absorb(effects: Effects): void {
    this.addTemporary(effects)
    // A DROP in there may have been rolled back.
    this.removeDropped({ ...effects, dropped: [] })
    if (effects.state !== null && this.pinsOnSettings && this.isSingle) this.keepSettings(effects)
    if (effects.changesCatalog) this.forgetCatalog()
    this.repin()
  }

  forgetCatalog(): void {
    this.catalogChanges++
    this.catalog.forget()
  }

  private addTemporary({ temporary, renamed }: Effects): void {
    const added = [
      ...temporary,
      ...renamed.flatMap(([from, to]) => (this.temporary.has(from) || temporary.includes(from) ? [to] : [])),
    ]
    for (const name of added) {
      if (this.temporary.has(name)) continue
      if (this.temporary.size < MAX_TEMPORARY) this.temporary.add(name)
      else this.settings ??= toPrimary('session-state', 'there are too many temporary tables to keep track of')
      this.catalog.epoch++
    }
  }

  // With several connections, another one may still have the table or the setting.
  private removeDropped({ dropped, discards }: Effects): void {
    if (!this.isSingle || this.isInTransaction || (dropped.length === 0 && !discards)) return
    for (const name of discards ? [...this.temporary] : dropped) this.temporary.delete(name)
    if (discards) this.settings = null
    this.catalog.epoch++
  }

  private keepSettings({ state }: Effects): void {
    this.settings ??= toPrimary('session-state', `${state} left state on a pooled connection`)
    this.telemetry.warnOnce(
      'session-state',
      `${state} left state on a pooled connection, so this client now stays on the primary. Put the setting in the driver's \`connection\` option, use SET LOCAL in a transaction, or set session_state: 'ignore'.`,
    )
  }

  private repin(): void {
    if (this.isInTransaction) this.pin = IN_TRANSACTION
    else if (this.copiesRunning > 0) this.pin = COPYING
    else this.pin = this.settings ?? (this.settersRunning > 0 ? BEING_SET : null)
  }
}
