import type { Query, QueryTarget } from '../base/driver/port.js'
import type { Node } from '../cluster/node.js'
import type { Plans } from '../consistency/footprint/plans.js'
import type { Statement } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { Settings } from '../sql/settings.js'
import { CarriedSettings } from './carried-settings.js'
import type { PoolState } from './pool-state.js'
import { SessionWatch } from './session-watch.js'

const NOT_CARRIED = toPrimary('session-state', 'the settings of the connection could not be read', false)

type Objection = Verdict | null

/** With `max: 1` every statement meets the session that the last one left, so a read on a replica has to share it. */
export class SingleConnection {
  readonly carried: CarriedSettings
  private readonly watch: SessionWatch
  /** Whether a statement has ended since the watch was last satisfied, not counting those of `holder` while it is open. */
  private isUnchecked = false
  private holder: { readonly isDone: boolean } | null = null

  constructor(plans: Plans, state: PoolState, primary: () => QueryTarget | null) {
    this.carried = new CarriedSettings(primary)
    const withoutCarried = (pool: QueryTarget): QueryTarget => ({
      run: async (text) =>
        (await pool.run(text)).filter(([kind, name]) => kind !== 'setting' || !this.carried.covers(name ?? '')),
    })
    this.watch = new SessionWatch(plans, state, () => {
      const pool = primary()
      return pool && withoutCarried(pool)
    })
  }

  /** Call when a statement that may write has ended on the primary. `names` are those that a plain SET has set. */
  note(
    statement: Statement,
    query: Query,
    succeeded: boolean,
    names: readonly string[] | null,
    holder: { isDone: boolean } | null,
  ): void {
    this.isUnchecked ||= holder === null || (this.holder !== null && this.holder !== holder)
    this.holder = holder
    if (names === null) this.watch.note(statement, query, succeeded, holder)
    this.carried.note(statement, names, succeeded)
  }

  /** What a statement on this node has to be given. */
  settingsOn(node: Node | null): Settings | null {
    return node?.serverType === 'primary' ? null : this.carried.settings
  }

  /** Whether `objectionTo` may have to ask the connection. */
  get needsAsking(): boolean {
    return this.carried.isStale || this.isUnchecked || this.holder?.isDone === true
  }

  /** What the session has that a replica cannot be given. A null statement stands for any read. */
  objectionTo(statement: Statement | null): Objection | Promise<Objection> {
    const found = this.watch.objectionTo(statement)
    return found === undefined ? this.watch.resolve(statement).then((late) => this.unless(late)) : this.unless(found)
  }

  private unless(objection: Objection): Objection | Promise<Objection> {
    // That reason outranks a replica as the target.
    if (objection) return { ...objection, reason: 'session-state' }
    this.isUnchecked = false
    if (this.holder?.isDone) this.holder = null
    return this.carried.isStale ? this.carried.refresh().then((isKnown) => (isKnown ? null : NOT_CARRIED)) : null
  }
}
