import { isFull, isOutage } from '../../base/driver/faults.js'
import { summarize } from '../../base/errors.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import { statusOf } from '../status.js'
import type { ProbeOutcome } from './prober.js'

/** Tells the application what probes have found. */
export class Announcer {
  private unprobed = new Set<Node>()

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
      telemetry.warnOnce(`login ${name}`, `cannot log in to ${name} (${summarize(failure)}), so it gets no work.`)

    this.unprobed.delete(node)
    if (this.unprobed.size > 0) return
    this.startRound()
    if (telemetry.isHeard('probe')) telemetry.apart(() => telemetry.emit('probe', statusOf(this.cluster, telemetry)))
  }

  onNodesChanged(joined: readonly Node[], left: readonly Node[]): void {
    for (const node of joined) this.telemetry.change('join', { node: node.name })
    for (const node of left) {
      this.unprobed.delete(node)
      this.telemetry.change('leave', { node: node.name })
    }
  }
}
