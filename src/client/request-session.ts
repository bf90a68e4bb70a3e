import { invalidOption } from '../base/options/schema.js'
import type { Session } from '../consistency/session.js'
import { encodeToken, NO_WRITES } from '../consistency/token.js'
import { currentFrame, extend, type Frame, runInFrame, scopeIn } from '../execution/scope/scope.js'
import { type Host, hosts } from './host.js'
import type { Resolver } from './resolver.js'
import { token } from './scopes.js'

export interface RequestSessionOptions {
  /** Untrusted. A malformed token is no constraint. */
  readonly tokens: readonly unknown[]
  readonly ownWritesOnly: boolean
}

/** A session that outlasts one call, since a request's handlers are entered from several places. */
export class RequestSession {
  private readonly frame: Frame | undefined
  private readonly sessions: readonly Session[]
  private readonly startTicks: readonly number[]

  constructor(
    private readonly host: Host,
    { tokens, ownWritesOnly }: RequestSessionOptions,
  ) {
    let frame = currentFrame()
    const open = (outer: readonly (Session | null)[], perCluster: readonly unknown[]): Session[] =>
      host.resolvers.map(({ writeLog }, index) =>
        writeLog.openSession(perCluster[index], outer[index] ?? null, !ownWritesOnly),
      )
    this.sessions = open(
      host.resolvers.map((resolver) => scopeIn(frame, resolver).session),
      [],
    )
    for (const token of tokens) {
      try {
        this.sessions = open(this.sessions, host.splitToken(token))
      } catch {
        // A visitor's malformed token must not fail the request, nor hide a good one.
      }
    }
    for (const [index, resolver] of host.resolvers.entries())
      frame = extend(frame, resolver, { ...scopeIn(frame, resolver), session: this.sessions[index] })
    this.frame = frame
    this.startTicks = this.sessions.map(({ state }) => state.written.tick)
  }

  get hasWritten(): boolean {
    return this.sessions.some((_, index) => this.hasWrittenTo(index))
  }

  /** The largest `max_lag`, in seconds. A replica that is further behind gets no reads, so an older token changes nothing. */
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

  /**
   * A token for all that has been committed until now, and not only for the request's own writes. While a slow request
   * runs, its visitor may be given a newer token, which this one is going to replace.
   */
  token(): Promise<string> {
    for (const [index, { writeLog }] of this.host.resolvers.entries())
      if (this.hasWrittenTo(index)) writeLog.extendTokenToNow(this.sessions[index] as Session)
    return this.run(() => token(this.host))
  }

  /** Splits a sharded client's token into one for each shard that the request wrote to. */
  tokensOfWrittenShards(whole: string): string[] {
    const { host } = this
    if (host.resolvers.length === 1) return []
    const parts = host.splitToken(whole) as string[]
    const only = (shard: number): string =>
      host.joinTokens(parts.map((part, index) => (index === shard ? part : encodeToken(NO_WRITES))))
    return parts.flatMap((_, shard) => (this.hasWrittenTo(shard) ? [only(shard)] : []))
  }

  private hasWrittenTo(index: number): boolean {
    return this.sessions[index]?.state.written.tick !== this.startTicks[index]
  }
}

export function openRequestSession(client: object, options: RequestSessionOptions): RequestSession {
  const host = hosts.get(client)
  if (!host) throw invalidOption('the first argument must be a client or a pool made by postgres-resolver.')
  return new RequestSession(host, options)
}
