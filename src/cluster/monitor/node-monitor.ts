import { isOutage, isServerError } from '../../base/driver/faults.js'
import { NEVER } from '../../base/time.js'
import type { Node } from '../node.js'
import { ConnectionLimitWatcher } from './connection-limit.js'
import { NodeControl } from './node-control.js'
import { type ProbeOutcome, Prober, type ProberOwner, type Route } from './prober.js'

export interface NodeMonitorOwner extends ProberOwner {
  onOutcome(node: Node, outcome: ProbeOutcome): void
  mayBorrow(): boolean
  /** How long to wait before the next probe. */
  pause(node: Node, failures: number): number
  /** How long a connection is used before the node's name is dialled again, in case it has moved. */
  connectionLifetime(node: Node): number
}

/** Probes asked for in a burst of errors are at least this far apart. */
const MIN_GAP = 20
const MIN_REDIAL_GAP = 100
/** How long the pool gets to take a connection that we have given up. */
const HANDOVER = 1000
/** How long probes use the pool where a connection of their own was refused or kept waiting, outages apart. */
const BORROWING = 10_000
const FIRST_LOGIN_BACKOFF = 2000
const LONGEST_LOGIN_BACKOFF = 30_000

/** Decides when one node is probed, and on which connection. One probe runs at a time. */
export class NodeMonitor {
  readonly connectionLimit: ConnectionLimitWatcher
  /** Why probes are using the pool, unless that was our own choice. */
  loginObstacle: unknown = null
  private readonly control: NodeControl
  private readonly prober: Prober
  private timer: NodeJS.Timeout | undefined
  private waiting: (() => void)[] = []
  private running: { startedAt: number; route: Route; waiting: (() => void)[] } | null = null
  private finishedAt = NEVER
  private dialledAt = NEVER
  private borrowsUntil = NEVER
  private failures = 0
  private refusal: { count: number; answers: number } | null = null
  private wantsNewConnection = false
  private hasGivenUp = false
  private isStopped = false

  constructor(
    private readonly node: Node,
    private readonly owner: NodeMonitorOwner,
  ) {
    this.control = new NodeControl(
      node,
      () => owner.mayBorrow(),
      () => this.leaveBusyConnection(),
    )
    this.prober = new Prober(node, this.control, owner, (outcome) => this.finish(outcome))
    this.connectionLimit = new ConnectionLimitWatcher(node, this)
    node.control = this.control
    node.pools.onUnreachable = () => this.control.own && this.connectionLimit.onUnreachable()
  }

  /** The node refused the login. Services block an address that keeps trying, so only `retryLogin` tries again. */
  get isRefused(): boolean {
    return this.refusal !== null
  }

  get isAwaited(): boolean {
    return this.waiting.length > 0 || Boolean(this.running?.waiting.length)
  }

  start(startedAt: number): void {
    this.run(startedAt)
  }

  /** Resolves when a probe that starts after this call has ended. */
  probe(): Promise<void> {
    if (this.isStopped) return Promise.resolve()
    if (this.waiting.length === 0 && this.running === null)
      this.schedule(this.finishedAt + MIN_GAP - this.node.clock.now())
    return new Promise((resolve) => this.waiting.push(resolve))
  }

  /** Like `probe`, on a new connection. */
  probeAfresh(): Promise<void> {
    this.wantsNewConnection = true
    return this.probe()
  }

  /** Like `probe`, without piling up promises that nobody awaits. */
  hurry(): void {
    if (this.waiting.length === 0) void this.probe()
  }

  /** Probes a node that refused the login, if its back-off is over, and returns whether it did. `isUrgent` is for work that has no other node to go to. */
  retryLogin(isUrgent: boolean): boolean {
    const { refusal } = this
    if (refusal === null || this.running !== null || this.waiting.length > 0) return false
    const doublings = isUrgent || refusal.answers !== this.node.answers ? 0 : refusal.count - 1
    const isDue =
      this.node.clock.now() - this.finishedAt >= Math.min(FIRST_LOGIN_BACKOFF * 2 ** doublings, LONGEST_LOGIN_BACKOFF)
    if (isDue) this.hurry()
    return isDue
  }

  /**
   * Closes our connection so that the pool can have its slot, and borrows from the pool for a while. Returns false where
   * we have no connection. A connection that is in use closes when its statements have been answered.
   */
  giveUpConnection(): boolean {
    const { running, control } = this
    const isDialling = this.prober.isDialling && this.node.health !== 'down'
    if (this.isStopped || !(control.hasConnection || isDialling)) return false
    this.prober.stop()
    this.running = null
    this.waiting.push(...(running?.waiting ?? []))
    this.wantsNewConnection = false
    control.release()
    control.trustPool()
    this.hasGivenUp = true
    this.borrowsUntil = this.node.clock.now() + HANDOVER
    this.schedule(
      running || this.waiting.length > 0 ? MIN_REDIAL_GAP : Math.min(HANDOVER, this.owner.pause(this.node, 0)),
    )
    return true
  }

  stop(): void {
    this.isStopped = true
    this.node.clock.cancel(this.timer)
    this.prober.stop()
    this.control.close()
    for (const resolve of [...this.waiting.splice(0), ...(this.running?.waiting ?? [])]) resolve()
  }

  private leaveBusyConnection(): void {
    // Behind a pooler the look-up is more likely queueing for a server, and a new connection would join the same queue.
    if (this.node.address.isPooled || this.prober.redial()) return
    void this.probeAfresh()
  }

  private schedule(delay: number): void {
    this.node.clock.cancel(this.timer)
    const earliest = this.wantsNewConnection ? this.dialledAt + MIN_REDIAL_GAP - this.node.clock.now() : 0
    this.timer = this.node.clock.later(Math.max(0, delay, earliest), () => this.run(this.node.clock.now()))
  }

  private run(startedAt: number): void {
    const isBorrowing = startedAt < this.borrowsUntil && this.node.health !== 'suspect'
    const route = this.wantsNewConnection ? 'dialled' : isBorrowing ? 'borrowed' : 'kept'
    this.wantsNewConnection = false
    this.running = { startedAt, route, waiting: this.waiting.splice(0) }
    this.prober.start(startedAt, route)
  }

  private finish(outcome: ProbeOutcome | null): void {
    const { running, node, owner } = this
    // A late answer to an earlier probe is news, but not what the callers of this one are waiting for.
    const isEarlier = outcome !== null && outcome.startedAt !== running?.startedAt
    this.finishedAt = this.node.clock.now()
    if (outcome !== null) {
      this.note(outcome, running?.route)
      owner.onOutcome(node, outcome)
    }
    this.running = null
    if (isEarlier && !this.isStopped) this.waiting.push(...(running?.waiting ?? []))
    else for (const resolve of running?.waiting ?? []) resolve()
    if (this.isStopped) return

    // Straight after an answer, so that a connection that has gone silent is never dropped unnoticed.
    const isOld =
      outcome?.kind === 'answered' &&
      outcome.route === 'kept' &&
      this.node.clock.now() - this.dialledAt > owner.connectionLifetime(node)
    this.wantsNewConnection ||= isOld
    if (this.waiting.length > 0 || isOld || isEarlier) this.schedule(MIN_GAP)
    else if (!this.isRefused) this.schedule(outcome ? owner.pause(node, this.failures) : owner.pause(node, 1))
  }

  private note(outcome: ProbeOutcome, wanted: Route | undefined): void {
    const route = outcome.kind === 'answered' ? outcome.route : null
    const isRefused = outcome.kind === 'failed' && outcome.isAtLogin && isLoginRefusal(outcome.error)
    this.failures = route ? 0 : this.failures + 1
    this.refusal = isRefused ? { count: (this.refusal?.count ?? 0) + 1, answers: this.node.answers } : null
    if (route === 'dialled') {
      this.dialledAt = this.node.clock.now()
      this.hasGivenUp = false
      this.loginObstacle = null
    }
    // A login that was only overtaken by a borrowed connection shows that an earlier refusal is over.
    if (outcome.kind === 'answered' && !this.hasGivenUp)
      this.loginObstacle = outcome.refusal ?? (wanted === 'borrowed' ? this.loginObstacle : null)
    if (outcome.kind === 'answered' && route === 'borrowed' && wanted !== 'borrowed')
      this.borrowsUntil = this.node.clock.now() + (isOutage(outcome.refusal) ? HANDOVER : BORROWING)
  }
}

/** Poolers and proxies have no SQLSTATE for a refused login, so the message is read too. */
function isLoginRefusal(error: unknown): boolean {
  return (
    isServerError(error) &&
    (/^(28...|3D000|42501)$/.test(error.code) || /authentication|password|no such|not found/i.test(error.message))
  )
}
