import { invalidOption } from '../base/options/schema.js'
import type { Session } from '../consistency/session.js'
import { currentFrame, extend, type Frame, runInFrame, scopeIn } from '../execution/scope/scope.js'
import { type Host, hosts } from './host.js'
import type { Resolver } from './resolver.js'
import { token } from './scopes.js'

export interface RequestSessionOptions {
  /** Untrusted. One that is malformed is no constraint. */
  readonly after: unknown
  readonly ownWritesOnly: boolean
}

/** A session that outlasts one call, since a request's handlers are entered from several places. */
export class RequestSession {
  private readonly frame: Frame | undefined
  private readonly sessions: readonly Session[]
  private readonly startTicks: readonly number[]

  constructor(
    private readonly host: Host,
    { after, ownWritesOnly }: RequestSessionOptions,
  ) {
    let frame = currentFrame()
    const open = (tokens: readonly unknown[]): Session[] =>
      host.resolvers.map((resolver, index) =>
        resolver.writeLog.openSession(tokens[index], scopeIn(frame, resolver).session, !ownWritesOnly),
      )
    try {
      this.sessions = open(host.splitToken(after))
    } catch {
      this.sessions = open([])
    }
    for (const [index, resolver] of host.resolvers.entries())
      frame = extend(frame, resolver, { ...scopeIn(frame, resolver), session: this.sessions[index] })
    this.frame = frame
    this.startTicks = this.sessions.map(({ state }) => state.written.tick)
  }

  get hasWritten(): boolean {
    return this.sessions.some(({ state }, index) => state.written.tick !== this.startTicks[index])
  }

  /** In seconds. A replica that is further behind gets no reads, so an older token changes nothing. */
  get maxLag(): number {
    return Math.max(...this.host.resolvers.map(({ policy }) => policy.max_lag))
  }

  run<T>(callback: () => T): T {
    return runInFrame(this.frame, callback)
  }

  /** Like `run`, except that a caller that is already inside keeps the scopes that it has entered since. */
  reenter<T>(callback: () => T): T {
    const [resolver] = this.host.resolvers as [Resolver]
    const isInside = scopeIn(currentFrame(), resolver).session?.state === this.sessions[0]?.state
    return isInside ? callback() : this.run(callback)
  }

  token(): Promise<string> {
    return this.run(() => token(this.host))
  }
}

export function openRequestSession(client: object, options: RequestSessionOptions): RequestSession {
  const host = hosts.get(client)
  if (!host) throw invalidOption('the first argument must be a client or a pool made by postgres-resolver.')
  return new RequestSession(host, options)
}
