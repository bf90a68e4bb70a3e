import type { Submission } from '../adapters/postgres-js/submission.js'
import { checkGuards, type Host } from '../api/host.js'
import type { Engine } from '../execution/engine.js'
import type { Target } from '../execution/operation.js'
import { SINGLE_SERVER } from '../execution/planning.js'
import { PoolQuery } from '../execution/pool-query.js'
import { invalidOption } from '../options/schema.js'
import { currentFrame, type Frame, OUTERMOST, type Scope, scopeIn } from '../scope/scope.js'
import { levelOf } from '../transaction/ambient.js'
import { frameOf } from '../transaction/handles.js'
import { join } from '../transaction/joined.js'
import type { Route } from './types.js'

export function targetOf(fixed: Target, scope: Scope): Target {
  return fixed === 'auto' ? (scope.target ?? 'auto') : fixed
}

/** The engine and the scope for a call made now. Throws where the call would cross shards. */
export function locate(host: Host): { engine: Engine; scope: Scope } {
  const frame = currentFrame()
  const engine = host.engineFor(frame)
  checkGuards(engine, frame)
  return { engine, scope: scopeIn(frame, engine) }
}

export function submit(host: Host, fixed: Target, submission: Submission): void {
  const made = submission.context as Frame | undefined
  const started = currentFrame()
  let engine: Engine
  try {
    engine = host.engineFor(made, started)
    if (started) checkGuards(engine, scopeIn(made, engine).transaction === 'detached' ? made : started)
  } catch (error) {
    submission.reject(error)
    return
  }
  const frame = frameOf(submission, engine)
  const scope = frame === undefined ? OUTERMOST : scopeIn(frame, engine)
  // A query made outside a transaction and started inside one must not slip out of it.
  const level = started === frame || scope.transaction ? levelOf(scope) : levelOf(scopeIn(started, engine))
  if (level && typeof fixed === 'string') join(engine, level, submission, scope)
  else new PoolQuery(engine, scope, targetOf(fixed, scope), submission).start()
}

export async function route(host: Host, fixed: Target, text: string): Promise<Route> {
  if (typeof text !== 'string') throw invalidOption('sql.route takes the text of a statement.')
  const { engine, scope } = locate(host)
  const target = targetOf(fixed, scope)
  if (!engine.cluster.isMonitored) return { target: 'primary', reason: SINGLE_SERVER.explanation }
  const level = levelOf(scope)
  if (level)
    return {
      target: level.lease.node?.role === 'replica' ? 'replica' : 'primary',
      reason: 'it joins the surrounding transaction',
    }
  if (engine.state.pin) return { target: 'primary', reason: engine.state.pin.explanation }
  if (target !== 'auto') {
    const role = typeof target === 'string' ? target : target.role
    return { target: role === 'replica' ? 'replica' : 'primary', reason: 'the target is fixed' }
  }
  engine.monitor.wake()
  const statement = engine.statements.ofText(text)
  const verdict = engine.router.decide(statement) ?? (await engine.router.resolve(statement))
  return { target: verdict.target, reason: verdict.explanation }
}
