import { invalidOption } from '../base/options/schema.js'
import { keepingAlive } from '../base/time.js'
import { checkFunction, checkOptions, narrow, type Rules, type ScopeOptions } from '../execution/scope/options.js'
import { currentFrame, extend, type Frame, runInFrame, type Scope, scopeIn } from '../execution/scope/scope.js'
import { bindToFrame } from '../execution/scope/thenables.js'
import { levelOf } from '../execution/transaction/ambient.js'
import type { Host } from './host.js'
import type { Resolver } from './resolver.js'
import type { SessionOptions } from './types.js'

const SESSION_RULES: Rules = { after: [() => true, 'a token'] }

/** Runs a callback in a new frame. A bad argument is raised as the callback's own error would be: an async one rejects. */
export function enter<T>(
  member: string,
  callback: () => T,
  frameFor: (outer: Frame | undefined) => Frame | undefined,
): T {
  checkFunction(member, callback)
  let frame: Frame | undefined
  try {
    frame = frameFor(currentFrame())
  } catch (error) {
    if (callback.constructor.name !== 'AsyncFunction') throw error
    return Promise.reject(error) as T
  }
  return bindToFrame(runInFrame(frame, callback), frame)
}

function extendAll(
  host: Host,
  outer: Frame | undefined,
  change: (scope: Scope, resolver: Resolver, index: number) => Scope,
): Frame | undefined {
  return host.resolvers.reduce(
    (frame, resolver, index) => extend(frame, resolver, change(scopeIn(outer, resolver), resolver, index)),
    outer,
  )
}

export function withScope<T>(host: Host, options: ScopeOptions, callback: () => T): T {
  return enter('sql.with', callback, (outer) => extendAll(host, outer, (scope) => narrow(scope, options)))
}

export function withSession<T>(host: Host, options: SessionOptions | undefined, callback: () => T): T {
  return enter('sql.session', callback, (outer) => {
    if (options !== undefined) checkOptions('sql.session', options, SESSION_RULES)
    const tokens = host.splitToken(options?.after)
    return extendAll(host, outer, (scope, { writeLog }, index) => ({
      ...scope,
      session: writeLog.openSession(tokens[index], scope.session),
    }))
  })
}

export async function token(host: Host): Promise<string> {
  const frame = currentFrame()
  const tokenOf = async (resolver: Resolver): Promise<string> => {
    const scope = scopeIn(frame, resolver)
    const { session } = scope
    const lease = levelOf(scope)?.lease
    if (lease && !lease.isDone && !lease.isReadOnly)
      throw invalidOption(
        'a token cannot cover a transaction that is still open. Call sql.token() after it, or in afterCommit.',
      )
    if (resolver.writeLog.needsSample(session)) await resolver.waiter.whenSettled()
    return resolver.writeLog.token(session)
  }
  return host.joinTokens(await keepingAlive(Promise.all(host.resolvers.map(tokenOf))))
}
