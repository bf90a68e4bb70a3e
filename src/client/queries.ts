import type { Query } from '../base/driver/port.js'
import { invalidOption } from '../base/options/schema.js'
import { summarizeFootprint } from '../consistency/footprint/explain.js'
import type { Target } from '../execution/dispatch/target.js'
import { SINGLE_SERVER } from '../execution/planner.js'
import { currentFrame, type Frame, OUTERMOST, type Scope, scopeIn } from '../execution/scope/scope.js'
import { levelOf } from '../execution/transaction/ambient.js'
import { frameOf } from '../execution/transaction/handles.js'
import { join } from '../execution/transaction/joined.js'
import { checkGuards, type Host } from './host.js'
import type { Resolver } from './resolver.js'
import type { Route } from './types.js'

export function targetOf(fixed: Target, scope: Scope): Target {
  return fixed === 'auto' ? (scope.target ?? 'auto') : fixed
}

/** The resolver and the scope for a call made now. Throws where the call would cross shards. */
export function locate(host: Host): { resolver: Resolver; scope: Scope } {
  const frame = currentFrame()
  const resolver = host.resolverFor(frame)
  checkGuards(resolver, frame)
  return { resolver, scope: scopeIn(frame, resolver) }
}

export function submit(host: Host, fixed: Target, query: Query): void {
  const made = query.context as Frame | undefined
  const started = currentFrame()
  let resolver: Resolver
  try {
    resolver = host.resolverFor(made, started)
    // A query that a transaction's function returns is made inside the transaction, and started outside it.
    if (made) checkGuards(resolver, made)
    if (started && started !== made && scopeIn(made, resolver).transaction !== 'detached')
      checkGuards(resolver, started)
  } catch (error) {
    query.reject(error)
    return
  }
  const frame = frameOf(query, resolver)
  const scope = frame === undefined ? OUTERMOST : scopeIn(frame, resolver)
  // A query made outside a transaction and started inside one must not slip out of it.
  const level = started === frame || scope.transaction ? levelOf(scope) : levelOf(scopeIn(started, resolver))
  if (level && typeof fixed === 'string') join(resolver, level, query, scope)
  else resolver.pool.submit(query, scope, targetOf(fixed, scope))
}

export async function route(host: Host, fixed: Target, text: string): Promise<Route> {
  if (typeof text !== 'string') throw invalidOption('sql.route takes the text of a statement.')
  const { resolver, scope } = locate(host)
  const target = targetOf(fixed, scope)
  if (!resolver.cluster.isMonitored) return { target: 'primary', reason: SINGLE_SERVER.explanation }
  const level = levelOf(scope)
  if (level)
    return {
      target: level.lease.node.role === 'replica' ? 'replica' : 'primary',
      reason: 'it joins the surrounding transaction',
    }
  const { blocker } = resolver.poolSession
  if (blocker) return { target: 'primary', reason: blocker.explanation }
  if (target !== 'auto') {
    const role = typeof target === 'string' ? target : target.role
    return { target: role === 'replica' ? 'replica' : 'primary', reason: 'the target is fixed' }
  }
  resolver.monitor.wake()
  const statement = resolver.statements.ofText(text)
  const verdict = resolver.router.decide(statement) ?? (await resolver.router.resolve(statement))
  const answer: Route = { target: verdict.target, reason: verdict.explanation }
  if (resolver.policy.wait_for === 'related' && (verdict.target === 'replica' || verdict.mayWrite))
    answer.footprint = await summarizeFootprint(statement, verdict.mayWrite, resolver.plans)
  return answer
}
