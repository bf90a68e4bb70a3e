import type { Query } from '../base/driver/port.js'
import { ignore } from '../base/errors.js'
import { now } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Statement } from '../routing/statement-cache.js'
import type { EarlierCommits } from './earlier-commits.js'
import { type Changes, type Footprint, hasFailed } from './footprint/footprint.js'
import type { PendingWrites } from './footprint/pending-writes.js'
import type { Requirement } from './requirement.js'
import { CLIENT_START, type OperationTime } from './session.js'
import { Siblings, unknownSiblingWrite } from './siblings.js'
import { waitAtMost } from './wait.js'

export interface LocalRequirement extends Requirement {
  /** Once this promise has resolved, asking again may give a weaker requirement. Never rejects. */
  readonly learning?: Promise<void> | null
}

/** How long `end` waits for a sample of the last write. */
const MAX_LAST_SAMPLE_WAIT = 100
/** How long a read waits for the probes that show which cluster this is, before it waits for every client's writes. */
const MAX_PROBE_WAIT = 5000

const EARLIER_COMMITS = 'everything: commits from before the client was made'
const AT_START: Requirement = { operationTime: CLIENT_START, session: null, cause: EARLIER_COMMITS }

/**
 * The latest tick whose writes every replica in use has. Writes up to that tick lose their footprints and count as
 * everything, so with no node up at all the answer is zero: a replica may come back before the primary does.
 */
export function provenTickOf({ readers, writers }: Cluster): number {
  let tick = readers.length + writers.length > 0 ? Number.POSITIVE_INFINITY : 0
  for (const node of readers) if (node.serverType !== 'mirror') tick = Math.min(tick, node.replay.provenTick)
  return tick
}

/** What a read outside a session must see: the writes of this client, and of the process's others on the same cluster. */
export class ClientWrites {
  /** The requirement of a read that waits for every write. */
  private latest = AT_START
  private firstProbes: Promise<void> | null = null
  private onProbed: () => void = ignore
  private readonly siblings: Siblings

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    earlier: EarlierCommits,
    /** Null where a read waits for all writes. */
    private readonly pending: PendingWrites<OperationTime> | null,
  ) {
    const journalOwner = pending ?? { settle: () => null }
    this.siblings = new Siblings(cluster, earlier, journalOwner, (...write) => this.noteSiblingWrite(...write))
    cluster.onChange(() => cluster.isSettled && this.onProbed())
    if (pending === null) return
    pending.onSettled = (changes) => this.siblings.noteChanges(changes)
    let { knownPrimary: before } = cluster.topology
    cluster.onChange(() => {
      // During an outage the old definitions and footprints stay, or every read would need the missing primary.
      if (cluster.writers.length === 0) return
      const { knownPrimary } = cluster.topology
      const isSame = knownPrimary?.node === before?.node && knownPrimary?.generation === before?.generation
      // A promoted or restarted primary may have lost DDL, or gone back in a sequence.
      if (before !== null && !isSame) pending.distrust('the primary has changed')
      before = knownPrimary
    })
  }

  noteWrite(operationTime: OperationTime, footprint: Footprint): void {
    this.latest = { operationTime, session: null }
    this.siblings.noteWrite(operationTime.tick, operationTime.at, hasFailed(footprint))
    if (this.pending) this.pending.add(operationTime, footprint)
    else this.siblings.noteChanges(unknownSiblingWrite(footprint.mayRunDdl))
  }

  /** The statement and the query are null for a transaction or a reservation, which may read anything. */
  requirementOf(statement: Statement | null, query: Query | null): LocalRequirement {
    this.siblings.catchUp()
    const unmatched = this.siblings.tickOfUnmatchedWrites()
    if (unmatched === null) return this.relatedTo(statement, query)
    const operationTime = { tick: Math.max(unmatched, this.latest.operationTime.tick), at: now(), writer: null }
    return { operationTime, session: null, learning: this.whenProbed() }
  }

  /** Resolves once the cluster's nodes have answered their probes, or after MAX_PROBE_WAIT. */
  whenProbed(): Promise<void> {
    this.firstProbes ??= waitAtMost(new Promise<void>((resolve) => (this.onProbed = resolve)), MAX_PROBE_WAIT).then(
      () => {
        this.firstProbes = null
      },
    )
    return this.firstProbes
  }

  /** Resolves when the last write has been sampled, for the sake of clients that are made later. Null where it has been. */
  close(): Promise<void> | null {
    const { siblings, poller } = this
    this.onProbed()
    siblings.close()
    if (!siblings.hasUnsampledWrite || this.cluster.source === null) return null
    // A sample in flight may be too old.
    const sampled = poller.sample().then(() => (siblings.hasUnsampledWrite ? poller.sample() : undefined))
    return waitAtMost(sampled, MAX_LAST_SAMPLE_WAIT).then(() => siblings.close())
  }

  private relatedTo(statement: Statement | null, query: Query | null): LocalRequirement {
    const { cluster, pending, latest } = this
    if (latest === AT_START || pending === null || statement === null) return latest
    const provenTick = provenTickOf(cluster)
    if (latest.operationTime.tick <= provenTick) return latest

    const { time, cause, lack } = pending.relatedTo(statement, query)
    const requirement = this.requirementAt(time, cause)
    // Behind a write that counts as everything, looking definitions up gains little.
    if (lack === null || pending.floor > provenTick) return requirement
    return { ...requirement, learning: pending.learnFor(statement) }
  }

  private requirementAt(time: OperationTime | null, cause: string | null): Requirement {
    // Of several primaries, the one with the latest write stays the one to read from.
    const { writer } = this.latest.operationTime
    const operationTime = time?.writer === writer ? time : { ...(time ?? CLIENT_START), writer }
    return { operationTime, session: null, cause: time ? cause : EARLIER_COMMITS }
  }

  private noteSiblingWrite(tick: number, at: number, changes: Changes): void {
    const before = this.latest.operationTime
    const operationTime = { tick: Math.max(tick, before.tick), at: Math.max(at, before.at), writer: before.writer }
    this.latest = { operationTime, session: null }
    this.pending?.add(operationTime, changes)
    this.poller.expect(operationTime.tick)
  }
}
