import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { ResolverError, summarize } from '../errors.js'

/** The errors for work that found no node. Each says what stood in the way and what to do about it. */

const listed = (nodes: readonly Node[], why: (node: Node) => string): string =>
  nodes.map((node) => `${node.name}: ${why(node)}`).join('; ')

export function noPrimary(cluster: Cluster, what: string, cause: unknown): ResolverError {
  const { nodes, topology } = cluster
  const primary = topology.knownPrimary?.node ?? nodes.find(({ declared }) => declared === 'primary')
  const failure = primary?.failure ?? cause ?? nodes.find((node) => node.failure)?.failure ?? undefined
  const why = (node: Node): string =>
    node.objection ?? (node.role === 'primary' ? summarize(failure) : 'it is a replica')
  const states = nodes.length > 0 ? listed(nodes, why) : `no node is known: ${summarize(failure)}`
  return new ResolverError('NO_PRIMARY', `${what} (${states}). Nothing was sent, so it is safe to try again.`, failure)
}

export function splitBrain({ topology }: Cluster): ResolverError {
  const claims = listed(topology.splitBrain, ({ description }) => `timeline ${description?.timeline ?? 'unknown'}`)
  return new ResolverError(
    'SPLIT_BRAIN',
    `several nodes are writable (${claims}). Stop or demote the one that is not the primary. Nothing was sent.`,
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

export function overloaded(nodes: readonly Node[]): ResolverError {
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
