import type { Statement } from '../router/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { Engine } from './engine.js'
import type { Target } from './operation.js'

export const SINGLE_SERVER = toPrimary('single-server', 'there is only one server')

/** It is where a user sends a write that routing cannot see, so whatever runs there may write. */
const FIXED_ON_PRIMARY = toPrimary('target', 'the target is fixed')

/** The verdict for one run of a statement: its own, unless the pool's state or the client's target outranks it. */
export function verdictFor(engine: Engine, statement: Statement | null, target: Target): Verdict | Promise<Verdict> {
  if (statement === null || !engine.cluster.isMonitored) return SINGLE_SERVER
  const { router, state } = engine
  const imposed = imposedOn(engine, target)
  // Even then, only the catalog knows whether a function in it changes the session.
  const mayPin = statement.outline.kind === 'read' && state.canBePinned && typeof target === 'string'
  if (imposed && !mayPin) return imposed
  const own = router.decide(statement)
  if (own && (target !== 'replica' || own.reason !== 'write')) return combine(imposed, own)
  return router.resolve(statement).then(async (resolved) => {
    // Only a standby refuses a write, and one of these may have been promoted since its last probe.
    if (target === 'replica' && resolved.reason === 'write') await engine.probeReplicas()
    return combine(imposedOn(engine, target), resolved)
  })
}

/** Whether it goes to a replica. Asking for one cannot split a session's state between two servers. */
export function wantsReplica(engine: Engine, statement: Statement | null, target: Target, verdict: Verdict): boolean {
  if (verdict.target === 'replica') return true
  if (target !== 'replica' || !engine.cluster.isMonitored || engine.state.pin || verdict.state) return false
  const effects = statement?.outline.effects
  return !(effects?.state || effects?.transaction || effects?.discards || effects?.localFlags.length)
}

function imposedOn({ state }: Engine, target: Target): Verdict | null {
  return state.pin ?? (target === 'auto' || target === 'replica' ? null : FIXED_ON_PRIMARY)
}

function combine(imposed: Verdict | null, own: Verdict): Verdict {
  if (imposed === null) return own
  return own.state ? { ...imposed, state: own.state } : imposed
}
