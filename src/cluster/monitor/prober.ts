import { isConnectionLoss } from '../../base/driver/faults.js'
import type { ControlConnection } from '../../base/driver/port.js'
import type { Node } from '../node.js'
import type { ProbeResult } from '../topology/description.js'
import type { NodeControl } from './node-control.js'

/** The connection that a probe is sent on: the one that the last probe used, a new one, or one of the pool's. */
export type Route = 'kept' | 'dialled' | 'borrowed'

export type ProbeOutcome = { readonly startedAt: number; readonly tick: number } & (
  | {
      readonly kind: 'answered'
      readonly result: ProbeResult
      readonly latency: number
      readonly route: Route
      /** Older connections fell silent and stayed so, while a later probe was answered on another. */
      readonly isRerouted: boolean
      /** Why the probe could not have a connection of its own. */
      readonly refusal: unknown
    }
  | { readonly kind: 'failed'; readonly error: unknown; readonly isAtLogin: boolean }
  | { readonly kind: 'silent'; readonly error: unknown; readonly slow: NonNullable<Node['slow']> }
)

export interface ProberOwner {
  /** In milliseconds, like `abandonAfter`. */
  readonly timeout: number
  readonly abandonAfter: number
  ask(node: Node, connection: ControlConnection, route: Route): Promise<ProbeResult>
  /** The logical clock, which a primary's LSN covers if it is read first. */
  tick(): number
  onConnectionLost(node: Node): void
}

interface Probe {
  readonly startedAt: number
  readonly tick: number
  /** When the probe started, in running time. */
  readonly since: number
  /** How many connections the node's pools had opened by then. */
  readonly opened: number
  readonly tried: Set<Route>
  /** Why no new connection could be opened. */
  refusal: { error: unknown } | null
}

interface Answer {
  readonly result: ProbeResult
  readonly latency: number
}

interface Attempt {
  readonly probe: Probe
  readonly route: Route
  readonly connection: ControlConnection
  isOpen: boolean
}

/**
 * Gets one node's answer to a probe by whichever route works. A late probe is left running beside the next ones: it
 * keeps its place in a pooler's queue, and its answer shows that the open connections have survived.
 */
export class Prober {
  private current: Probe | null = null
  /** The first probe that has timed out since the node last answered. */
  private firstLate: Probe | null = null
  /** Oldest first. */
  private attempts: Attempt[] = []
  private timer: ProbeTimer | null = null
  /** Runs while an answer that has overtaken the older connections is held back. */
  private graceTimer: NodeJS.Timeout | undefined

  constructor(
    private readonly node: Node,
    private readonly control: NodeControl,
    private readonly owner: ProberOwner,
    /** Null where only the probe is stuck, and the node goes on answering queries. */
    private readonly onOutcome: (outcome: ProbeOutcome | null) => void,
  ) {}

  get isDialling(): boolean {
    return this.attempts.some(({ route }) => route === 'dialled')
  }

  start(startedAt: number, route: Route): void {
    const probe: Probe = {
      startedAt,
      tick: this.owner.tick(),
      since: this.node.clock.runningTime(),
      opened: this.node.pools.opened,
      tried: new Set(),
      refusal: null,
    }
    const { own } = this.control
    this.current = probe
    this.timer = new ProbeTimer(this.node, this.owner.timeout, {
      isPaused: () => this.attempts.some((attempt) => attempt.probe === probe && attempt.connection.isAwaitingPassword),
      onQuarter: () => this.tryAnotherRoute(probe),
      onTimeUp: (isAnswering) =>
        probe.refusal && !isAnswering ? this.fail(probe, probe.refusal.error) : this.onLate(probe, isAnswering),
    })
    if (own && route !== 'dialled') this.attempt(probe, 'kept', own)
    else if (route !== 'borrowed' || !this.borrow(probe)) this.dial(probe)
  }

  /**
   * Sends the running probe again on a new connection, and leaves the old one to finish its other statements. Returns
   * false where no probe is running.
   */
  redial(): boolean {
    const { current } = this
    if (current === null) return false
    this.attempts = this.attempts.filter(({ connection }) => connection !== this.control.own)
    if (!current.tried.has('dialled')) this.dial(current)
    return true
  }

  stop(): void {
    this.timer?.stop()
    this.node.clock.cancel(this.graceTimer)
    this.graceTimer = undefined
    this.current = null
    for (const { connection } of this.attempts.splice(0)) connection.close()
  }

  private dial(probe: Probe): void {
    const { node, control } = this
    control.release()
    const connection = node.spec.endpoint.openControlConnection(() => {
      if (control.own !== connection) return
      control.release()
      this.owner.onConnectionLost(node)
    })
    control.expect(connection)
    this.attempt(probe, 'dialled', connection)
  }

  private borrow(probe: Probe): boolean {
    if (this.attempts.some(({ route }) => route === 'borrowed')) return false
    const loan = probe.tried.has('borrowed') ? null : this.control.borrow()
    if (loan) this.attempt(probe, 'borrowed', loan)
    return loan !== null
  }

  /** The pool may have no connection to lend, and a pooler none but the pool's. */
  private tryAnotherRoute(probe: Probe): void {
    const isOpening = (route: Route): boolean =>
      this.attempts.some((attempt) => attempt.probe === probe && attempt.route === route && !attempt.isOpen)
    if (isOpening('dialled')) this.borrow(probe)
    else if (isOpening('borrowed') && !probe.tried.has('dialled')) this.dial(probe)
  }

  private attempt(probe: Probe, route: Route, connection: ControlConnection): void {
    const attempt = { probe, route, connection, isOpen: route === 'kept' }
    probe.tried.add(route)
    this.attempts.push(attempt)
    this.ask(attempt).then(
      (answer) => this.attempts.includes(attempt) && this.onAnswer(attempt, answer),
      (error) => this.remove(attempt) && this.onFailure(attempt, error),
    )
  }

  private async ask(attempt: Attempt): Promise<Answer> {
    const { connection, route } = attempt
    // Connecting first keeps the handshake out of the latency.
    if (!attempt.isOpen) await connection.run('')
    attempt.isOpen = true
    const askedAt = this.node.clock.now()
    const result = await this.owner.ask(this.node, connection, route)
    return { result, latency: this.node.clock.now() - askedAt }
  }

  private remove(attempt: Attempt): boolean {
    const index = this.attempts.indexOf(attempt)
    return index >= 0 && this.attempts.splice(index, 1).length > 0
  }

  /**
   * When a network comes back, a new connection may be answered just before the old ones. The primary's may hold
   * sessions that nothing can replace, so they get half a time-out to show that they have survived.
   */
  private onAnswer(attempt: Attempt, answer: Answer): void {
    const { node } = this
    const { standby, instance } = answer.result.description
    const isRerouted = this.hasOvertaken(attempt.probe, attempt.route)
    const isSamePrimary = !standby && instance === node.description?.instance
    if (!isRerouted || !isSamePrimary || this.attempts.length === 1) {
      this.accept(attempt, answer, isRerouted)
      return
    }
    this.timer?.stop()
    this.current = null
    this.graceTimer ??= node.clock.later(this.owner.timeout / 2, () => this.accept(attempt, answer, true))
  }

  private accept(attempt: Attempt, answer: Answer, isRerouted: boolean): void {
    const { probe, route, connection } = attempt
    this.remove(attempt)
    this.firstLate = null
    this.stop()
    if (route === 'borrowed') connection.close()
    else if (!connection.closed) this.control.adopt(connection)
    const { startedAt, tick, refusal } = probe
    this.onOutcome({ startedAt, tick, kind: 'answered', route, isRerouted, refusal: refusal?.error ?? null, ...answer })
  }

  /** Whether an answer after a silence has come on a newer connection, while an older one still says nothing. */
  private hasOvertaken(probe: Probe, route: Route): boolean {
    const { firstLate, attempts } = this
    if (firstLate === null) return false
    // An old connection of the pool's that answers late shows only that the pool, or a pooler, had none to spare.
    const isNew = route === 'dialled' || this.node.pools.opened !== firstLate.opened
    if (probe !== firstLate) return isNew || attempts.some((attempt) => attempt.route === 'kept')
    // The late probe's own answer may be that of a slow login, unless a login that began before it is still stuck.
    const hasDialledFirst = route === 'borrowed' && [...probe.tried].at(-1) === 'borrowed'
    return (
      isNew &&
      hasDialledFirst &&
      attempts.some((attempt) => attempt.route === 'dialled' && !attempt.connection.hasLoggedIn)
    )
  }

  private onFailure({ probe, route, connection, isOpen }: Attempt, error: unknown): void {
    if (connection === this.control.own) this.control.release()
    connection.close()
    if (probe !== this.current) return
    // Losing an old connection says little: an administrator or a proxy may have ended it.
    const isLost = route === 'kept' ? isConnectionLoss(error) : route === 'borrowed'
    if (isLost && !probe.tried.has('dialled')) this.dial(probe)
    else if (route === 'dialled' && !isOpen) this.onRefusal(probe, error)
    else if (route !== 'borrowed') this.fail(probe, error)
    else if (probe.refusal) this.fail(probe, probe.refusal.error)
  }

  /** The pool's open connections may work all the same. */
  private onRefusal(probe: Probe, error: unknown): void {
    probe.refusal = { error }
    if (this.borrow(probe) || this.attempts.some(({ route }) => route === 'borrowed')) this.timer?.shorten()
    else this.fail(probe, error)
  }

  private fail(probe: Probe, error: unknown): void {
    this.timer?.stop()
    this.current = null
    this.control.fail(error)
    const { startedAt, tick, refusal } = probe
    this.onOutcome({ startedAt, tick, kind: 'failed', error, isAtLogin: refusal !== null })
  }

  private onLate(probe: Probe, isAnswering: boolean): void {
    const { node, owner } = this
    // A pooler that completes a login is alive, and the driver would wait in its queue without a limit.
    const isQueued = this.attempts.some(({ route, connection }) => route === 'dialled' && connection.hasLoggedIn)
    const patience = isQueued ? owner.abandonAfter : node.spec.endpoint.limits.connectTimeout
    const error = node.spec.endpoint.connectionError('CONNECT_TIMEOUT')
    error.message = `no answer to a probe within ${owner.timeout / 1000} s`
    this.current = null
    this.control.fail(error)
    this.keepOldest(Math.min(patience, owner.abandonAfter))
    if (isAnswering) this.onOutcome(null)
    else {
      this.firstLate ??= probe
      const slow = { since: this.firstLate.since, patience }
      this.onOutcome({ startedAt: probe.startedAt, tick: probe.tick, kind: 'silent', error, slow })
    }
  }

  /** Leaves one connection of our own running, and the request for one of the pool's. */
  private keepOldest(patience: number): void {
    const young = this.attempts.filter(({ probe }) => this.node.clock.runningTime() - probe.since < patience)
    const oldest = young.find(({ route }) => route !== 'borrowed')
    const kept = young.filter((attempt) => attempt === oldest || attempt.route === 'borrowed')
    for (const attempt of this.attempts) if (!kept.includes(attempt)) attempt.connection.close()
    this.attempts = kept
  }
}

const STEPS = 8

interface ProbeTimerOwner {
  /** Whether the probe is waiting for the application's `password` function. */
  isPaused(): boolean
  /** Called at each step once a quarter of the time is gone. */
  onQuarter(): void
  /** `isAnswering` says that the node answered a query in the latter half. */
  onTimeUp(isAnswering: boolean): void
}

/** Times one probe, leaving out what is not the server's doing: our own stalls and the `password` function. */
class ProbeTimer {
  private readonly startedAt: number
  private countedAt: number
  private left: number
  private wasPaused = false
  private answers: number | null = null
  private timer: NodeJS.Timeout | null = null

  constructor(
    private readonly node: Node,
    private readonly timeout: number,
    private readonly owner: ProbeTimerOwner,
  ) {
    this.startedAt = node.clock.runningTime()
    this.countedAt = this.startedAt
    this.left = timeout
    this.wait()
  }

  /** Leaves a quarter of the time at most. */
  shorten(): void {
    this.left = Math.min(this.left, this.timeout / 4)
    this.answers = this.node.answers
  }

  stop(): void {
    if (this.timer) this.node.clock.cancel(this.timer)
    this.timer = null
  }

  private wait(): void {
    // An answer that is already in the socket is read before the immediate runs.
    const timer = this.node.clock.later(Math.min(this.timeout / STEPS, this.left), () =>
      this.node.clock.afterInput(() => this.timer === timer && this.step()),
    )
    this.timer = timer
  }

  private step(): void {
    const { node, owner } = this
    const time = this.node.clock.runningTime()
    // The driver's own limit on connecting also ends the wait for a password.
    const isPaused = owner.isPaused() && time - this.startedAt < node.spec.endpoint.limits.connectTimeout
    if (!isPaused && !this.wasPaused) this.left -= time - this.countedAt
    this.countedAt = time
    this.wasPaused = isPaused
    if (this.left <= this.timeout / 2) this.answers ??= node.answers
    if (this.left > 0) this.wait()
    if (this.left <= 0) owner.onTimeUp(node.answers !== this.answers)
    else if (this.left <= this.timeout * 0.75) owner.onQuarter()
  }
}
