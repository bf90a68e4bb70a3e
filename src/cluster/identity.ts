import type { TextRow } from '../base/driver/port.js'
import type { Server } from './address.js'
import type { Cluster } from './cluster.js'
import type { Node } from './node.js'
import { identityIn, type ServerIdentity } from './topology/description.js'
import { answersIn, IDENTITY, type Question, selectOf } from './wal/questions.js'

const QUESTIONS: readonly Question[] = [...IDENTITY, 'processId']

/** The SELECT that each new pooled connection runs first, to learn which server it has reached. */
export function identification(node: Node): string {
  return selectOf(QUESTIONS, node.refused)
}

export function onConnection(cluster: Cluster, node: Node, row: TextRow | null, processId: number | null): void {
  const { address } = node
  const answers = answersIn(row ?? [], QUESTIONS)
  const isPooled = Boolean(answers.processId) && processId !== null && Number(answers.processId) !== processId
  // A server that refuses what the probe's was willing to answer may be any server.
  const isUnknown = row === null && node.description?.hasXids === true && node.serverType !== 'primary'
  const wasPooled = address.isPooled
  address.isPooled ||= isPooled
  if (answers.instance) noteServer(cluster, node, answers.instance, identityIn(answers))
  else if (isUnknown) noteServer(cluster, node, '', null)
  if (isPooled && !wasPooled && node.serverType !== 'primary') node.pools.recheck()
}

/** Records which server a connection has reached, and acts where it is not the one that the probe described. */
export function noteServer(cluster: Cluster, node: Node, instance: string, identity: ServerIdentity | null): Server {
  const { address } = node
  const server = address.see(instance, identity, cluster.clock.now())
  if (address.isExpected(server)) return server
  const [wasShared, isWriter] = [address.isShared, node.serverType === 'primary']
  address.share(server)
  if (isWriter && address.isSecondWriter(server)) {
    const isNews = !address.hasSeveralWriters
    address.hasSeveralWriters = true
    if (isNews) cluster.update()
  } else if (isWriter || !wasShared) {
    if (isWriter && node.health === 'up') {
      node.health = 'suspect'
      node.failure = new Error('another server now answers at this address')
    }
    if (!isWriter) node.voidProofs()
    cluster.update()
    // If the address has only moved, new connections for the pool and the probe make it one server again.
    node.pools.retire()
    if (address.isPooled) node.pools.recheck()
    cluster.onSurprise(node)
  }
  return server
}
