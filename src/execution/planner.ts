import type { Query } from '../base/driver/port.js'
import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { keepingAlive } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import type { Requirement } from '../consistency/requirement.js'
import type { WriteLog } from '../consistency/write-log.js'
import type { Router } from '../routing/router.js'
import type { Statement, Statements } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { Ask } from '../session/read-back.js'
import type { SessionState } from '../session/session-state.js'
import { mentionsTransaction } from '../sql/transaction-dependence.js'
import type { Target } from './dispatch/target.js'
import type { Route } from './route.js'
import type { Scope } from './scope/scope.js'

export const SINGLE_SERVER = toPrimary('single-server', 'there is only one server')
/** Users send hidden writes through `sql.primary`, so every statement sent that way counts as a write. */
const FIXED_TARGET = toPrimary('target', 'the target is fixed')
const STAYS_IN_TRANSACTION = toPrimary('transaction', 'its answer may depend on its transaction', false)

interface PlannerParts {
  readonly cluster: Cluster
  readonly monitor: Pick<Monitor, 'probe' | 'openEarly'>
  readonly policy: Policy
  readonly router: Router
  readonly statements: Statements
  readonly telemetry: Telemetry
  readonly writeLog: WriteLog
  readonly withholds: () => boolean
}

/** One run of a statement. A null statement stands for a whole transaction or reservation. */
export interface RouteRequest {
  readonly statement: Statement | null
  readonly query: Query | null
  readonly scope: Scope
  readonly target: Target
  /** True once the caller has stopped waiting. */
  readonly isDone: boolean
}

/** The session that a statement belongs to. */
export interface RouteContext {
  readonly session: SessionState
  /** Why the statement has to stay in the session, whatever it is. */
  readonly blocker: Verdict | null
  /** A way to ask the session, or null while it has no connection. */
  readonly ask: () => Ask | null
}

/** Works out a route from three things in turn: the statement's verdict, its session's state, and what it must see. */
export class Planner {
  constructor(private readonly parts: PlannerParts) {}

  /** Null where a plain client has no use for the text of a statement on its pool. */
  statementOf(query: Query, scope: Scope, session: SessionState): Statement | null {
    const { cluster, telemetry, statements } = this.parts
    const isNeeded =
      cluster.isMonitored || telemetry.observesQueries || session.kind !== 'pool' || scope.settings !== null
    return isNeeded ? statements.of(query) : null
  }

  /** Never rejects. */
  routeOf(request: RouteRequest, context: RouteContext): Route | Promise<Route> {
    const { statement, target } = request
    if (statement === null || !this.parts.cluster.isMonitored) return staying(target, SINGLE_SERVER)
    const own = this.verdictOf(statement, request, context)
    if (own instanceof Promise) return own.then((verdict) => this.routeByVerdict(request, context, verdict))
    return this.routeByVerdict(request, context, own)
  }

  /** For a request that is meant for a replica: has the session's state decide, and then finds what it must see. */
  routeToReplica(request: RouteRequest, context: RouteContext, verdict: Verdict): Route | Promise<Route> {
    // A write that was aimed at a replica is there to be refused, and must not end up on the primary.
    const objection =
      verdict.reason === 'write' ? null : context.session.whyNotReplica(request.statement, context.ask, request)
    if (objection instanceof Promise)
      return objection.then((found) => this.routeUnless(found, request, context, verdict))
    return this.routeUnless(objection, request, context, verdict)
  }

  /** The statement's own verdict, or null where the statement stays put and nothing else calls for a look-up. */
  private verdictOf(
    statement: Statement,
    request: RouteRequest,
    context: RouteContext,
  ): Verdict | null | Promise<Verdict> {
    const { cluster, monitor, router } = this.parts
    const { target } = request
    const isBound = context.blocker !== null || (target !== 'auto' && target !== 'replica')
    if (isBound && !needsVerdictAnyway(statement, request, context.session)) return router.cached(statement)
    const known = router.decide(statement)
    if (known && (target !== 'replica' || known.reason !== 'write')) return known
    const isForPrimary = isBound || statement.text.includes('pg_notify')
    if (!cluster.isSettled && (!isForPrimary || context.session.kind !== 'own'))
      monitor.openEarly(isForPrimary ? 'primary' : 'replica')
    return router.resolve(statement).then(async (resolved) => {
      // Only a standby refuses a write, and one of these may have been promoted since its last probe.
      if (target === 'replica' && resolved.reason === 'write')
        await keepingAlive(Promise.all(cluster.readers.map((node) => monitor.probe(node))))
      return resolved
    })
  }

  private routeByVerdict(request: RouteRequest, context: RouteContext, own: Verdict | null): Route | Promise<Route> {
    const { statement, query, target } = request
    const { blocker, session } = context
    if (target !== 'auto' && target !== 'replica')
      return staying(target, { ...(blocker ?? FIXED_TARGET), mayWrite: true, state: own?.state })
    if (blocker || own === null) return staying(target, overruled(own, blocker ?? FIXED_TARGET))
    if (session.isSplit) {
      const isMovable = own.target === 'replica' && !own.mayWrite && query !== null && !dependsOnTransaction(query)
      if (!isMovable) return staying(target, overruled(own, STAYS_IN_TRANSACTION))
    } else if (own.target !== 'replica' && (target !== 'replica' || changesSession(statement, own)))
      return { to: 'primary', verdict: own }
    return this.routeToReplica(request, context, own)
  }

  private routeUnless(
    objection: Verdict | null,
    request: RouteRequest,
    context: RouteContext,
    verdict: Verdict,
  ): Route | Promise<Route> {
    if (objection) return { to: 'primary', verdict: overruled(verdict, objection) }
    const { writeLog, policy } = this.parts
    const { scope, statement, query } = request
    const requirement = writeLog.prepareRead(scope.consistency ?? policy.consistency, scope.session, statement, query)
    if (requirement instanceof Promise)
      return requirement.then((found) => this.replicaRoute(request, context, verdict, found))
    return this.replicaRoute(request, context, verdict, requirement)
  }

  private replicaRoute(
    { target }: RouteRequest,
    { session }: RouteContext,
    verdict: Verdict,
    requirement: Requirement,
  ): Route {
    if (target === 'auto' && this.parts.withholds()) return { to: 'withheld', verdict, requirement }
    return { to: session.isSplit ? 'ready-replica' : 'replica', verdict, requirement }
  }
}

function staying(target: Target, verdict: Verdict): Route {
  return typeof target === 'object' ? { to: 'node', node: target, verdict } : { to: 'primary', verdict }
}

/** The reason is the objection's. A statement without a verdict of its own may write. */
function overruled(own: Verdict | null, objection: Verdict): Verdict {
  return { ...objection, mayWrite: objection.mayWrite || (own?.mayWrite ?? true), state: own?.state }
}

/** Whether a SELECT that cannot leave the primary is still worth a look-up in the catalog. */
function needsVerdictAnyway({ outline }: Statement, { target, scope }: RouteRequest, session: SessionState): boolean {
  if (outline.kind !== 'read' || typeof target === 'object') return false
  // On a pool, only the catalog can tell that a function in it changes the session.
  if (session.kind !== 'own') return session.tracksSettings && !session.isPinned
  // A request that only reads needs no token. After a write, the look-up could wait for the transaction's own locks.
  return scope.session !== null && target !== 'primary' && session.transaction.hasOnlyRead
}

/** `sql.replica` is ignored for SET and BEGIN: session state must stay on one server. */
function changesSession(statement: Statement | null, { state }: Verdict): boolean {
  const effects = statement?.outline.effects
  return Boolean(state || effects?.state || effects?.transaction || effects?.discards || effects?.localFlags.length)
}

/** A cursor lives in its transaction, and a parameter such as 'now' stands for the time at which that began. */
function dependsOnTransaction({ hasCallbacks, isStream, parameters }: Query): boolean {
  if (hasCallbacks || isStream) return true
  const [bound] = parameters.bound() ?? []
  if (bound === undefined) return true
  return [...bound.text.matchAll(/\$(\d+)/g)].some(([, position]) => {
    const value = bound.valueAt(Number(position), 'text') ?? parameters.given(Number(position))
    return [value].flat().some((each) => typeof each === 'string' && mentionsTransaction(each))
  })
}
