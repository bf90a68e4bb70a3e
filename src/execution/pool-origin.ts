import type { Query } from '../base/driver/port.js'
import type { Verdict } from '../routing/verdict.js'
import { settingsWouldLapse } from '../session/prelude.js'
import type { Ask } from '../session/read-back.js'
import type { SessionState } from '../session/session-state.js'
import { sessionUseOf } from '../session/session-use.js'
import type { Target } from './dispatch/target.js'
import type { ExecutionParts } from './operation.js'
import type { RouteContext } from './planner.js'
import { isForReplica, type Route } from './route.js'
import type { Scope } from './scope/scope.js'
import { type Origin, StatementRun } from './statement-run.js'
import type { Turn } from './turn-queue.js'

/** The origin of the statements that are sent on the client itself, and so may use any pooled connection. */
export class PoolOrigin implements Origin, RouteContext {
  readonly isConnection = false
  readonly isReplaceable = true
  readonly hasOwnConnection = false

  constructor(private readonly parts: ExecutionParts) {}

  get session(): SessionState {
    return this.parts.poolSession
  }

  get blocker(): Verdict | null {
    return this.session.blocker
  }

  readonly ask = (): Ask | null => askPool(this.parts)

  submit(query: Query, scope: Scope, target: Target): void {
    new StatementRun(this.parts, this, query, scope, target).start()
  }

  routeStatement(run: StatementRun): Route | Promise<Route> {
    const { poolOrder } = this.parts
    if (poolOrder === null || typeof run.target === 'object') return this.routeNow(run)
    // With `max: 1` a plain client runs statements in the order in which they were started, awaited or not.
    // A read's route depends on the writes before it, unless it is sure to be pipelined behind them.
    const mayLeave = run.statement?.outline.kind === 'read' && this.blocker === null
    return this.routeInOrder(run, mayLeave, run.takeTurn(poolOrder, mayLeave ? 'read' : 'write'))
  }

  connectionFor(): null {
    return null
  }

  onStatementFinished(_run: StatementRun, turn: Turn | null): void {
    turn?.end()
  }

  private async routeInOrder(run: StatementRun, mayLeave: boolean, ahead: Promise<void> | null): Promise<Route> {
    await ahead
    let route = await this.routeNow(run)
    // What kept the read in the session has ended meanwhile, so its route may be older than the writes ahead of it.
    if (isForReplica(route) && !mayLeave) {
      await run.claim('read')
      route = await this.routeNow(run)
    }
    await run.claim(isForReplica(route) ? 'read' : 'write')
    return route
  }

  private routeNow(run: StatementRun): Route | Promise<Route> {
    const { statement, scope } = run
    if (
      statement &&
      scope.settings &&
      (this.session.transaction.mayBeOpen || sessionUseOf(statement).control !== 'none')
    )
      throw settingsWouldLapse('a raw transaction on the pool would outlast the scope')
    return this.parts.planner.routeOf(run, this)
  }
}

/** The pool's session, for a transaction or a reservation that is meant for a replica. */
export function poolContextOf(parts: ExecutionParts): RouteContext {
  return { session: parts.poolSession, blocker: null, ask: () => askPool(parts) }
}

/** A way to ask the pool's one connection, or null while there is no primary. */
export function askPool({ cluster }: ExecutionParts): Ask | null {
  const pool = cluster.writers[0]?.pools.current
  return pool ? (text) => pool.run(text) : null
}
