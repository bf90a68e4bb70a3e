import type { Driver } from '../../base/driver/port.js'
import { printable, ResolverError, summarize } from '../../base/errors.js'
import type { Policy } from '../../base/options/schema.js'
import { swappedReplica } from '../../cluster/classify.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Monitor } from '../../cluster/monitor/monitor.js'
import type { Node } from '../../cluster/node.js'
import type { Refusal } from '../selection/snapshot.js'
import type { Placement } from './placement.js'

/** The errors for an operation that found no node. Each says what stood in the way and what to do about it. */

const listed = (nodes: readonly Node[], why: (node: Node) => string): string =>
  nodes.map((node) => `${node.name}: ${why(node)}`).join('; ')

export interface RefusalParts {
  readonly cluster: Cluster
  readonly driver: Driver
  readonly monitor: Pick<Monitor, 'discovery'>
  readonly policy: Policy
}

const WHY_NO_PRIMARY = {
  'no-answer': 'no node has answered',
  'no-primary': 'no primary within failover_timeout',
  unprovable: 'this read cannot be proved fresh without a primary; allow_stale would let it use a replica',
}

/** `stale` are the replicas that the operation could have used, had they been fresh. */
export function refusalError(
  { cluster, driver, monitor, policy }: RefusalParts,
  { cause, nodes }: { readonly cause: Refusal; readonly nodes: readonly Node[] },
  operation: Placement,
  stale: readonly Node[],
): unknown {
  const lastError = operation.failures?.at(-1)?.error
  switch (cause) {
    case 'overloaded':
      return overloaded(nodes)
    case 'split-brain':
      return splitBrain(cluster)
    case 'login-refused':
      return printable(cluster.nodes[0]?.failure)
    case 'connect-timeout':
      return driver.connectionError('CONNECT_TIMEOUT')
    case 'no-node':
      return noReplica(cluster, (node) => whyNot(node, operation, []), 'No primary is reachable either.', lastError)
    case 'no-replica':
      return noReplica(cluster, (node) => whyNot(node, operation, stale), adviceFor(operation, policy), lastError)
    default:
      return noPrimary(cluster, WHY_NO_PRIMARY[cause], lastError ?? monitor.discovery?.failure)
  }
}

function whyNot(node: Node, { failures, isLowPriority }: Placement, stale: readonly Node[]): string {
  const failure = failures?.find((failure) => failure.node === node)
  if (failure) return summarize(failure.error)
  if (node.objection) return node.objection
  if (stale.includes(node)) return `it had not caught up within ${isLowPriority ? 'max_lag' : 'max_wait'}`
  return 'it is writable, and this may write'
}

function adviceFor({ isLowPriority }: Placement, { fallback }: Policy): string {
  if (isLowPriority) return 'Low-priority reads never use the primary.'
  return fallback ? 'Send it to the primary instead.' : 'Set fallback: true to let reads use the primary.'
}

export function noPrimary(cluster: Cluster, what: string, cause: unknown): ResolverError {
  const { nodes, topology } = cluster
  const primary = topology.knownPrimary?.node ?? nodes.find(({ declared }) => declared === 'primary')
  const failure = primary?.failure ?? cause ?? nodes.find((node) => node.failure)?.failure ?? undefined
  const why = (node: Node): string =>
    node.objection ?? (node.role === 'primary' ? summarize(failure) : 'it is a replica')
  const states = nodes.length > 0 ? listed(nodes, why) : `no node is known: ${summarize(failure)}`
  return new ResolverError(
    'NO_PRIMARY',
    `${what} (${states}). ${likelyMistake(cluster)}Nothing was sent, so it is safe to try again.`,
    failure,
  )
}

/** A client that has never found a primary has more often been misconfigured than met a failover. */
function likelyMistake({ nodes, topology }: Cluster): string {
  if (swappedReplica(nodes, topology))
    return "The primary's address leads to a standby, and a replica's to its primary: the URLs are probably swapped. "
  if (
    topology.knownPrimary ||
    !nodes.some(({ declared, description }) => declared === 'primary' && description?.standby)
  )
    return ''
  return "The primary's address leads to a standby. If an ORM's own replication option gave this client a replica's address, remove that option. "
}

export function splitBrain({ topology }: Cluster): ResolverError {
  const claims = listed(topology.splitBrain, ({ description }) => `timeline ${description?.timeline ?? 'unknown'}`)
  return new ResolverError(
    'SPLIT_BRAIN',
    `several nodes are writable (${claims}). Stop or demote the one that is not the primary. If it is a replica that was promoted to make a copy, take it out of this client's nodes, or set failover: false. Nothing was sent.`,
  )
}

export function noReplica(
  cluster: Cluster,
  why: (node: Node) => string,
  advice: string,
  cause: unknown,
): ResolverError {
  const replicas = cluster.nodes.filter(({ serverType, role }) => serverType !== 'primary' && role !== 'primary')
  const states = replicas.length > 0 ? listed(replicas, why) : 'there is none'
  return new ResolverError(
    'NO_REPLICA',
    `no replica can take this (${states}). ${advice}`,
    cause ?? replicas.find((node) => node.failure)?.failure,
  )
}

function overloaded(nodes: readonly Node[]): ResolverError {
  const loads = listed(nodes, ({ inFlight }) => `${inFlight} in flight`)
  return new ResolverError(
    'OVERLOADED',
    `there is no room (${loads}). Nothing was sent. Try again later, or raise max_in_flight.`,
  )
}

export function queueFull(): ResolverError {
  return new ResolverError(
    'OVERLOADED',
    'too much work is already waiting for a node. Nothing was sent. Try again later.',
  )
}

export function outcomeUnknown(node: Node, what: string, cause: unknown): ResolverError {
  const message = `${node.name} stopped answering, so the outcome of ${what} is unknown: it may or may not have been committed. Check before sending it again.`
  return new ResolverError('OUTCOME_UNKNOWN', message, cause)
}

/** For a query whose caller cancelled it between two attempts, where no server is left to say so. */
export function cancelled(): Error {
  return Object.assign(new Error('canceling statement due to user request'), { code: '57014' })
}
