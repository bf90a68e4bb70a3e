import type { Query, QueryTarget } from '../base/driver/port.js'
import { keepingAlive } from '../base/time.js'
import { isLack, type Lack, MAX_ROUNDS, type Plans } from '../consistency/footprint/plans.js'
import type { Statement } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { noEffects } from '../sql/effects.js'
import type { PoolState } from './pool-state.js'

/** Past this many texts that have not been looked at, one of them is taken to have run such code. */
const MAX_TEXTS = 100

/** Commands that have no shape, and can run a function, a procedure or a trigger. */
const RUNS_CODE = /^(CALL|DO|EXECUTE|EXPLAIN|COPY|MERGE|TRUNCATE|FETCH|MOVE|REFRESH|UNKNOWN)$/
const HAS_SHAPE = /^(SELECT|VALUES|TABLE|WITH|INSERT|UPDATE|DELETE)$/

/**
 * Rows of (kind, name). `pg_settings` lacks the role, which is held against its default instead; that reset ends with the
 * statement. A pooler sets the two names that are left out.
 */
const SESSION_STATE = `
select 'setting', name from pg_catalog.pg_settings
where source = 'session' and setting is distinct from reset_val and name not in ('application_name', 'client_encoding')
union all
select 'temporary', relname::text from pg_catalog.pg_class
where pg_catalog.pg_my_temp_schema() <> 0 and relnamespace = pg_catalog.pg_my_temp_schema() and relkind in ('r', 'p', 'v', 'S')
union all
select 'setting', name from (values ('role'), ('session_authorization')) v (name)
where pg_catalog.current_setting(name) <> pg_catalog.set_config(name, null, true)`

const MAY_SET = toPrimary('function', 'a function in it may change the session')
const MAY_BE_SET = toPrimary('session-state', 'it reads a setting that a function may have changed', false)
const UNCHECKED = toPrimary('session-state', 'a function may have changed the session', false)

/** A transaction or a reservation, whose statements count once it has let go of the connection. */
type Holder = { readonly isDone: boolean } | null

/**
 * With one connection, the next read is sure to meet what a function, a procedure or a trigger has left in the session.
 * After a statement that may have run such code, this asks the connection before a read goes to a replica. The server
 * cannot list custom settings such as `app.tenant`, so reads that may use one stay on the primary from then on.
 */
export class SessionWatch {
  /** By text. Null stands for a statement that is taken to have run such code. */
  private readonly noted = new Map<string | null, Holder>()
  private hasRunCode = false
  private isAskDue = false
  private asking: Promise<boolean> | null = null

  constructor(
    private readonly plans: Plans,
    private readonly state: Pick<PoolState, 'absorb' | 'pin' | 'isTemporary'>,
    /** The pool with the one connection, unless there is no primary. */
    private readonly primary: () => QueryTarget | null,
  ) {}

  /** Call when a statement that may write has ended on the primary. */
  note({ outline }: Statement, query: Query, succeeded: boolean, holder: Holder): void {
    if (succeeded && outline.effects?.discards && outline.isSingle) {
      this.noted.clear()
      this.hasRunCode = false
      this.isAskDue = false
    }
    if (outline.isSingle && !HAS_SHAPE.test(outline.command) && !RUNS_CODE.test(outline.command)) return
    const isReadable = outline.isSingle && HAS_SHAPE.test(outline.command) && this.noted.size < MAX_TEXTS
    const text = isReadable ? (query.parameters.bound()?.[0]?.text ?? null) : null
    // Another holder has let go by now, so its run of this text counts at once.
    this.noted.set(text, this.noted.has(text) && this.noted.get(text) !== holder ? null : holder)
  }

  /** Why a read cannot use a replica, if it cannot. Undefined where that takes `resolve`. Null stands for any read. */
  objectionTo(statement: Statement | null): Verdict | null | undefined {
    const objection = this.judge(statement)
    return objection === 'ask' || (objection !== null && isLack(objection)) ? undefined : objection
  }

  /** Never rejects. */
  async resolve(statement: Statement | null): Promise<Verdict | null> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const objection = this.judge(statement)
      if (objection === 'ask') {
        this.asking ??= this.ask().finally(() => (this.asking = null))
        if (!(await keepingAlive(this.asking))) break
      } else if (objection !== null && isLack(objection)) await keepingAlive(this.plans.learn(objection))
      else return objection
    }
    return UNCHECKED
  }

  private judge(statement: Statement | null): Verdict | null | Lack | 'ask' {
    for (const [text, holder] of this.noted) {
      if (holder?.isDone === false) continue
      const plan = text === null ? null : this.plans.ofWrite(text)
      if (plan !== null && isLack(plan)) return plan
      this.noted.delete(text)
      if (plan?.session.mayChange === false) continue
      this.hasRunCode = true
      this.isAskDue = true
    }
    if (this.state.pin) return this.state.pin
    if (this.isAskDue || this.asking) return 'ask'
    if (statement === null) return this.hasRunCode ? MAY_BE_SET : null
    const plan = this.plans.ofRead(statement)
    if (isLack(plan)) return plan
    if (plan.session.mayChange) return MAY_SET
    return this.hasRunCode && (plan.session.isRead || statement.outline.command === 'SHOW') ? MAY_BE_SET : null
  }

  /** Resolves to whether a verdict that was reached before still stands. */
  private async ask(): Promise<boolean> {
    this.isAskDue = false
    try {
      const rows = (await this.primary()?.run(SESSION_STATE)) ?? []
      const names = (kind: string): string[] => rows.filter((row) => row[0] === kind).map((row) => row[1] ?? '')
      const [setting] = names('setting')
      const state = setting === undefined ? null : `a function that set ${setting}`
      const temporary = names('temporary')
      const hasNoNewTable = temporary.every((name) => this.state.isTemporary(name))
      this.state.absorb({ ...noEffects(), state, temporary })
      return hasNoNewTable
    } catch {
      this.isAskDue = true
      return false
    }
  }
}
