import type { Query } from '../base/driver/port.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { keepingAlive } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Monitor } from '../cluster/monitor/monitor.js'
import type { Router } from '../routing/router.js'
import type { Statement, Statements } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { PoolState } from '../session/pool-state.js'
import type { SingleConnection } from '../session/single-connection.js'
import type { Target } from './dispatch/target.js'
import type { Scope } from './scope/scope.js'

export const SINGLE_SERVER = toPrimary('single-server', 'there is only one server')

/** It is where a user sends a write that routing cannot see, so whatever runs there may write. */
const FIXED_ON_PRIMARY = toPrimary('target', 'the target is fixed')

interface PlannerParts {
  readonly cluster: Cluster
  readonly monitor: Pick<Monitor, 'probe' | 'openEarly'>
  readonly router: Router
  readonly state: PoolState
  readonly statements: Statements
  readonly telemetry: Telemetry
  /** Null unless the pool has one connection, whose state a read has to share. */
  readonly single: SingleConnection | null
}

/** Combines a statement's own verdict with what holds for one run of it. */
export class Planner {
  constructor(private readonly parts: PlannerParts) {}

  /** Null where a plain client has no use for the text. */
  statementOf(query: Query, scope: Scope): Statement | null {
    const { cluster, state, telemetry, statements } = this.parts
    const isNeeded = cluster.isMonitored || telemetry.observesQueries || state.isSingle || scope.settings !== null
    return isNeeded ? statements.of(query) : null
  }

  /** The statement's own verdict, unless the pool's state or the client's target outranks it. */
  verdictFor(statement: Statement | null, target: Target): Verdict | Promise<Verdict> {
    const verdict = this.verdictByText(statement, target)
    if (this.parts.single === null) return verdict
    const heed = (own: Verdict): Verdict | Promise<Verdict> => {
      const objection = this.wantsReplica(statement, target, own) ? this.objectionToReplica(statement) : null
      return objection instanceof Promise ? objection.then((found) => found ?? own) : (objection ?? own)
    }
    return verdict instanceof Promise ? verdict.then(heed) : heed(verdict)
  }

  /** What the session has that a replica cannot be given. A null statement stands for any read. */
  objectionToReplica(statement: Statement | null): Verdict | null | Promise<Verdict | null> {
    const { single, state } = this.parts
    return state.pin ?? single?.objectionTo(statement) ?? null
  }

  private verdictByText(statement: Statement | null, target: Target): Verdict | Promise<Verdict> {
    const { cluster, monitor, router, state } = this.parts
    if (statement === null || !cluster.isMonitored) return SINGLE_SERVER
    const imposed = this.imposedOn(target)
    // Even then, only the catalog knows whether a function in it changes the session.
    const mayPin = statement.outline.kind === 'read' && state.canBePinned && typeof target === 'string'
    if (imposed && !mayPin) return imposed
    const own = router.decide(statement)
    if (own && (target !== 'replica' || own.reason !== 'write')) return combine(imposed, own)
    if (!cluster.isSettled) monitor.openEarly(imposed || statement.text.includes('pg_notify') ? 'primary' : 'replica')
    return router.resolve(statement).then(async (resolved) => {
      // Only a standby refuses a write, and one of these may have been promoted since its last probe.
      if (target === 'replica' && resolved.reason === 'write') await this.probeReplicas()
      return combine(this.imposedOn(target), resolved)
    })
  }

  /** Whether it goes to a replica. Asking for one cannot split a session's state between two servers. */
  wantsReplica(statement: Statement | null, target: Target, verdict: Verdict): boolean {
    if (verdict.target === 'replica') return true
    const { cluster, state } = this.parts
    if (
      target !== 'replica' ||
      !cluster.isMonitored ||
      state.pin ||
      verdict.state ||
      verdict.reason === 'session-state'
    )
      return false
    const effects = statement?.outline.effects
    return !(effects?.state || effects?.transaction || effects?.discards || effects?.localFlags.length)
  }

  private imposedOn(target: Target): Verdict | null {
    return this.parts.state.pin ?? (target === 'auto' || target === 'replica' ? null : FIXED_ON_PRIMARY)
  }

  private probeReplicas(): Promise<unknown> {
    const { cluster, monitor } = this.parts
    return keepingAlive(Promise.all(cluster.readers.map((node) => monitor.probe(node))))
  }
}

function combine(imposed: Verdict | null, own: Verdict): Verdict {
  if (imposed === null) return own
  return own.state ? { ...imposed, state: own.state } : imposed
}
