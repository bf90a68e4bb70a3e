import type { TextRow } from '../base/driver/port.js'
import type { Server } from './address.js'
import type { Cluster } from './cluster.js'
import { noteServer } from './identity.js'
import type { Node } from './node.js'
import { identityIn } from './topology/description.js'
import { answersIn, IDENTITY, PROGRESS, parseProgress, type Question, selectOf } from './wal/questions.js'

/** Behind a shared address a server's history is asked for this often. Asking costs three reads of the control file. */
const IDENTIFY_EVERY = 100

/** The answer to a `ReplayQuery`. The LSN is null on a server that is not a standby. */
export interface ReplayAnswer {
  readonly server: Server
  readonly isStandby: boolean
  readonly lsn: number | null
}

/** Asks whichever server is on a connection how far it has got. */
export class ReplayQuery {
  readonly text: string
  /** Whether the text is one of the few that are sent again and again. */
  readonly isUsual: boolean
  readonly askedAt: number
  private readonly questions: readonly Question[]
  private readonly replayed: Question
  private readonly topologyGeneration: number
  private readonly generation: number

  constructor(
    private readonly cluster: Cluster,
    private readonly node: Node,
  ) {
    const { replication, topology } = cluster
    const { address } = node
    this.askedAt = cluster.clock.now()
    this.topologyGeneration = topology.generation
    this.generation = node.generation
    this.replayed = PROGRESS[replication.unit].replayed
    const identifies = address.isShared && this.askedAt - address.identifiedAt > IDENTIFY_EVERY
    if (identifies) address.identifiedAt = this.askedAt
    this.questions = [...(identifies ? IDENTITY : (['standby', 'instance'] as const)), 'commitAge', this.replayed]
    const marker = this.needsMarkerTest ? replication.followers.marker : null
    this.isUsual = marker === null
    this.text = selectOf(this.questions, node.refused) + (marker ? `, ${marker.test}` : '')
  }

  /** Tells the cluster of the answer. Returns null where the node has changed since the question was sent. */
  record(row: TextRow | undefined): ReplayAnswer | null {
    const { cluster, node, questions } = this
    const answers = answersIn(row ?? [], questions)
    if (!answers.instance) return null
    const server = noteServer(cluster, node, answers.instance, 'systemId' in answers ? identityIn(answers) : null)
    const isStandby = answers.standby === 't'
    const isCurrent = node.address.isShared || node.generation === this.generation
    if (!isCurrent || this.replayed !== PROGRESS[cluster.replication.unit].replayed) return null
    if (server.identity?.standby !== isStandby) {
      node.address.identifiedAt = Number.NEGATIVE_INFINITY
      if (!node.address.isShared) cluster.onSurprise(node)
    }
    const lsn = isStandby ? parseProgress(answers[this.replayed]) : null
    if (lsn !== null) {
      const matches = this.topologyGeneration === cluster.topology.generation ? row?.[questions.length] : null
      const [commitAge, marker] = [parseProgress(answers.commitAge), matches ? matches === 't' : null]
      cluster.recordReplay(node, server, { lsn, commitAge, marker, askedAt: this.askedAt })
    }
    return { server, isStandby, lsn }
  }

  private get needsMarkerTest(): boolean {
    const { node, cluster } = this
    const { replication } = cluster
    if (!node.address.isShared) return node.serverType !== 'standby' || !replication.followers.follows(node.lineage)
    const isSettledServer = (server: Server): boolean =>
      server.identity?.standby === false ||
      (replication.followers.follows(server.replay.lineage) && (server.replay.isLagging || replication.serves(server)))
    return !node.address.recent(this.askedAt).every(isSettledServer)
  }
}
