import type { Node } from '../cluster/node.js'
import { isConnectionLoss } from '../driver/faults.js'
import type { ControlConnection } from '../driver/port.js'
import { later, now } from '../time.js'
import type { ProbeResult } from '../topology/description.js'

export type ProbeOutcome = { readonly startedAt: number; readonly tick: number } & (
  | { readonly kind: 'answered'; readonly result: ProbeResult; readonly latency: number }
  | { readonly kind: 'failed' | 'silent'; readonly error: unknown }
)

export interface NodeMonitorOwner {
  readonly timeout: number
  ask(node: Node, control: ControlConnection): Promise<ProbeResult>
  /** The logical clock, which a primary's position covers if it is read first. */
  tick(): number
  onOutcome(node: Node, outcome: ProbeOutcome): void
  onLinkLost(node: Node): void
  /** How long to wait before the next probe. */
  pause(node: Node, failures: number): number
}

/** Probes asked for in a burst of errors are at least this far apart. */
const MIN_GAP = 20
/** A timer this late means that the process stood still, not the server. */
const STALL = 250
const MAX_EXTENSIONS = 3
const MIN_RELINK_GAP = 100

/** Probes one node on a connection of its own, one probe at a time. */
export class NodeMonitor {
  private timer: NodeJS.Timeout | undefined
  private deadline: NodeJS.Timeout | undefined
  private waiting: (() => void)[] = []
  private running: (() => void)[] | null = null
  private finishedAt = Number.NEGATIVE_INFINITY
  private failures = 0
  private isStopped = false
  private relinkedAt = Number.NEGATIVE_INFINITY
  private wantsNewLink = false

  constructor(
    private readonly node: Node,
    private readonly watcher: NodeMonitorOwner,
  ) {}

  start(startedAt: number): void {
    void this.run(startedAt)
  }

  /** Resolves when a probe that starts after this call has ended. */
  probe(): Promise<void> {
    if (this.isStopped) return Promise.resolve()
    if (this.waiting.length === 0 && this.running === null) this.schedule(this.finishedAt + MIN_GAP - now())
    return new Promise((resolve) => this.waiting.push(resolve))
  }

  /** Like `probe`, on a new connection unless that has just been done. */
  probeAfresh(): Promise<void> {
    this.wantsNewLink ||= now() - this.relinkedAt > MIN_RELINK_GAP
    return this.probe()
  }

  /** Like `probe`, without piling up promises that nobody awaits. */
  hurry(): void {
    if (this.waiting.length === 0) void this.probe()
  }

  stop(): void {
    this.isStopped = true
    clearTimeout(this.timer)
    clearTimeout(this.deadline)
    this.node.control?.close()
    for (const resolve of [...this.waiting.splice(0), ...(this.running ?? [])]) resolve()
  }

  private schedule(delay: number): void {
    clearTimeout(this.timer)
    this.timer = later(Math.max(0, delay), () => void this.run(now()))
  }

  private async run(startedAt: number): Promise<void> {
    const running = this.waiting.splice(0)
    this.running = running
    const outcome = await this.attempt(startedAt)
    if (this.isStopped) return
    this.finishedAt = now()
    if (outcome !== null) {
      this.failures = outcome.kind === 'answered' ? 0 : this.failures + 1
      this.watcher.onOutcome(this.node, outcome)
    }
    this.running = null
    for (const resolve of running) resolve()
    if (this.isStopped) return
    this.schedule(this.waiting.length > 0 || outcome === null ? MIN_GAP : this.watcher.pause(this.node, this.failures))
  }

  /** Null where only the probe's connection is silent, and the node goes on answering queries. */
  private async attempt(startedAt: number): Promise<ProbeOutcome | null> {
    const { node } = this
    const start = { startedAt, tick: this.watcher.tick() }
    const state = { isOver: false }
    const answer = this.ask(state).then(
      (answered): ProbeOutcome => ({ ...start, kind: 'answered', ...answered }),
      (error): ProbeOutcome => ({ ...start, kind: 'failed', error }),
    )
    const result = await Promise.race([answer, this.silence()])
    state.isOver = true
    clearTimeout(this.deadline)
    if (typeof result !== 'string') {
      if (result.kind === 'failed') node.control?.close()
      return result
    }
    const error = node.spec.endpoint.connectionError('CONNECT_TIMEOUT')
    error.message = `no answer to a probe within ${this.watcher.timeout / 1000} s`
    node.control?.close(error)
    return result === 'busy' ? null : { ...start, kind: 'silent', error }
  }

  private async ask(state: { isOver: boolean }): Promise<{ result: ProbeResult; latency: number }> {
    const { node, watcher } = this
    const timed = async (control: ControlConnection): Promise<{ result: ProbeResult; latency: number }> => {
      const askedAt = now()
      const result = await watcher.ask(node, control)
      return { result, latency: now() - askedAt }
    }
    // Losing an old connection says little: an administrator or a proxy may have ended it.
    if (node.control && !node.control.closed && !this.wantsNewLink) {
      try {
        return await timed(node.control)
      } catch (error) {
        if (state.isOver || this.isStopped || !isConnectionLoss(error)) throw error
      }
    }
    if (this.wantsNewLink) this.relinkedAt = now()
    this.wantsNewLink = false
    node.control?.close()
    const control = node.spec.endpoint.openControlConnection(() => watcher.onLinkLost(node))
    node.control = control
    // Connecting first keeps the handshake out of the latency.
    await control.run('')
    return timed(control)
  }

  private silence(): Promise<'silent' | 'busy'> {
    const half = this.watcher.timeout / 2
    return new Promise((resolve) => {
      const wait = (extensions: number, then: () => void): void => {
        const due = now() + half
        this.deadline = later(half, () => (now() - due > STALL && extensions > 0 ? wait(extensions - 1, then) : then()))
      }
      wait(0, () => {
        const { answers } = this.node
        // An answer that is already in the socket is read before the immediate runs.
        wait(MAX_EXTENSIONS, () => setImmediate(() => resolve(this.node.answers === answers ? 'silent' : 'busy')))
      })
    })
  }
}
