import { isFull, isOutage } from '../../base/driver/faults.js'
import { CLOSED } from '../breaker.js'
import type { Node } from '../node.js'
import { differ, type ProbeResult, type ServerDescription } from '../topology/description.js'
import { NOTHING_KNOWN, resultWithout } from './probe.js'
import type { ProbeOutcome } from './prober.js'

/** The weight of the latest round trip in a node's latency. */
const SMOOTHING = 0.3

/**
 * Stands in for the probe's result where a server is running but refuses the probe. A full server may still serve its pool. A primary
 * that refuses the login gets its writes all the same, so that they fail at once with the driver's own error.
 */
export function assumedResult(node: Node, error: unknown): ProbeResult | null {
  const isPrimary = node.description
    ? node.serverType === 'primary' || (node.description.assumed && !node.description.standby)
    : node.declared === 'primary'
  const isKnownAndFull = isFull(error) && (node.description !== null || node.declared !== 'unknown')
  if (!isKnownAndFull && !(isPrimary && !isOutage(error))) return null
  const known = node.description ?? { ...NOTHING_KNOWN, standby: !isPrimary }
  return resultWithout({ ...known, hasLsns: false, hasXids: false, assumed: true })
}

/** Returns whether the node's pool may have connections to another server, and so has to be replaced. */
export function markUp(node: Node, description: ServerDescription, outcome: ProbeOutcome, now: number): boolean {
  const before = node.description
  const { address } = node
  const { isShared: wasShared, hasSeveralWriters: hadSeveralWriters } = address
  const server =
    description.instance && !description.assumed ? address.see(description.instance, description, now) : null
  const isUnexpected = server ? !address.isExpected(server) : false
  if (server) address.noteProbe(server, outcome.startedAt, now)
  const hasChanged = isUnexpected || hadSeveralWriters || differ(before?.instance, description.instance)
  const isOtherServer = hasChanged && !address.hasSeveralWriters
  const isWriter = node.serverType === 'primary'
  const isNewGeneration =
    (wasShared !== address.isShared && !isWriter) ||
    node.health === 'down' ||
    before === null ||
    isOtherServer ||
    before.standby !== description.standby ||
    (before.assumed && !description.assumed && before.instance === null)
  if (isNewGeneration) startGeneration(node)
  if (isNewGeneration || node.health === 'unknown') node.verified = { from: outcome.startedAt, at: now }
  if (description.standby) node.standbyAt = outcome.startedAt
  if (outcome.kind === 'answered') {
    const seconds = outcome.latency / 1000
    node.latency = node.latency === null ? seconds : node.latency + (seconds - node.latency) * SMOOTHING
  }
  node.health = 'up'
  node.description = description
  node.failure = outcome.kind === 'answered' ? null : outcome.error
  node.probedAt = outcome.startedAt
  return isWriter ? isOtherServer : !address.isShared && (isOtherServer || wasShared)
}

export function markDown(node: Node, outcome: Extract<ProbeOutcome, { error: unknown }>, now: number): void {
  if (node.health !== 'down') {
    startGeneration(node)
    node.verified = { from: outcome.startedAt, at: now }
  }
  node.health = 'down'
  node.failure = outcome.error
  node.latency = null
  node.probedAt = outcome.startedAt
}

function startGeneration(node: Node): void {
  node.voidProofs()
  node.breaker = CLOSED
}
