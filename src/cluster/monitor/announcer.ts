import { isFull, isOutage } from '../../base/driver/faults.js'
import { summarize } from '../../base/errors.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import type { Cluster } from '../cluster.js'
import { FORKED, type Node } from '../node.js'
import { statusOf } from '../status.js'
import type { ProbeOutcome } from './prober.js'

/** A replica that has been unable to serve for this long gets a warning, in milliseconds. */
const WARN_AFTER = 10_000

/** Tells the application what probes have found. */
export class Announcer {
  private unprobed = new Set<Node>()
  /** The nodes that cannot serve. Each gets one warning, and another only after it has served again. */
  private readonly outages = new WeakMap<Node, { readonly since: number; isWarned: boolean }>()

  constructor(
    private readonly cluster: Cluster,
    private readonly telemetry: Telemetry,
  ) {}

  startRound(): void {
    this.unprobed = new Set(this.cluster.nodes)
  }

  onOutcome(node: Node, outcome: ProbeOutcome): void {
    const { telemetry } = this
    const { announced, name, health, failure } = node
    node.announced = health
    if (health === 'up' && announced !== 'up') telemetry.change('up', { node: name, role: node.role })
    if (health === 'down' && announced !== 'down') telemetry.change('down', { node: name, error: summarize(failure) })
    // This will not mend by itself, and no caller would ever hear of it.
    const isTurnedAway = outcome.kind === 'failed' && outcome.isAtLogin && !isFull(failure) && !isOutage(failure)
    if (health === 'down' && isTurnedAway)
      this.warn(node, 'login', `cannot log in to ${name} (${summarize(failure)}), so it gets no work.`)

    this.unprobed.delete(node)
    if (this.unprobed.size > 0) return
    this.startRound()
    if (telemetry.isHeard('probe')) telemetry.apart(() => telemetry.emit('probe', statusOf(this.cluster, telemetry)))
  }

  /** Reads fall back to the primary in silence, so only a warning shows that a replica is of no use. */
  warnOfIdleReplicas(): void {
    const { nodes, isSettled, clock } = this.cluster
    for (const node of nodes) {
      if (node.health === 'unknown') continue
      const cause = node.description?.assumed && node.failure ? summarize(node.failure) : node.objection
      if (cause === null || node.isDrained || node.serverType === 'primary') this.outages.delete(node)
      else if (node.role === 'replica') {
        // A server that holds other data does not mend by waiting.
        const isLasting = node.health === 'up' && (node.serverType === 'foreign' || cause === FORKED)
        const isDue = isLasting || clock.now() - this.outageOf(node).since >= WARN_AFTER
        if (isDue && isSettled)
          this.warn(node, 'replica-unused', `${node.name} gets no reads: ${cause.replace(/\w$/, '$&.')}`)
      }
    }
  }

  private warn(node: Node, kind: string, message: string): void {
    const outage = this.outageOf(node)
    if (outage.isWarned) return
    outage.isWarned = true
    this.telemetry.apart(() => this.telemetry.warn(kind, message))
  }

  private outageOf(node: Node): { readonly since: number; isWarned: boolean } {
    const outage = this.outages.get(node) ?? { since: this.cluster.clock.now(), isWarned: false }
    this.outages.set(node, outage)
    return outage
  }

  onNodesChanged(joined: readonly Node[], left: readonly Node[]): void {
    for (const node of joined) this.telemetry.change('join', { node: node.name })
    for (const node of left) {
      this.unprobed.delete(node)
      this.telemetry.change('leave', { node: node.name })
    }
  }
}
