import { CLOSED } from '../cluster/breaker.js'
import type { Node } from '../cluster/node.js'
import { isFull, isOutage } from '../driver/faults.js'
import { codeOf } from '../errors.js'
import type { ProbeResult } from '../topology/description.js'
import { differ, type ServerDescription } from '../topology/description.js'
import type { ProbeOutcome } from './node-monitor.js'
import { NOTHING_KNOWN, resultWithout } from './probe.js'

/** What a probe's outcome means for the work that is on the node. */
export type Consequence = 'none' | 'retire' | 'evict-soon' | 'evict'

/** The weight of the latest round trip in a node's latency. */
const SMOOTHING = 0.3

/**
 * What to go on where a server is there and turns the probe away. A full server may still serve its pool. A primary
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

export function markUp(node: Node, description: ServerDescription, outcome: ProbeOutcome, now: number): Consequence {
  const before = node.description
  const { address } = node
  const wasShared = address.isShared
  const server =
    description.instance && !description.assumed ? address.see(description.instance, description, now) : null
  const isUnexpected = server ? !address.isExpected(server) : false
  if (server) address.noteProbe(server, outcome.startedAt, now)
  const isOtherServer = (isUnexpected || differ(before?.instance, description.instance)) && !address.hasSeveralWriters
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
  // A pool that is to be believed must have no connection to another server.
  const isPoolMixed = isWriter ? isOtherServer : !address.isShared && (isOtherServer || wasShared)
  return isPoolMixed ? 'retire' : 'none'
}

export function markDown(node: Node, outcome: Extract<ProbeOutcome, { error: unknown }>, now: number): Consequence {
  if (node.health !== 'down') {
    startGeneration(node)
    node.verified = { from: outcome.startedAt, at: now }
  }
  node.health = 'down'
  node.failure = outcome.error
  node.latency = null
  node.probedAt = outcome.startedAt
  if (outcome.kind === 'silent') return 'evict'
  // A server that is shutting down will finish or fail its work by itself. A pooler that has lost its server will not.
  return isOutage(outcome.error) && codeOf(outcome.error) !== '57P03' ? 'evict-soon' : 'retire'
}

function startGeneration(node: Node): void {
  node.voidProofs()
  node.breaker = CLOSED
}
