import type { Query } from '../base/driver/port.js'
import { ignore } from '../base/errors.js'
import { clearTimeout, now, setTimeout } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Statement } from '../routing/statement-cache.js'
import { type Changes, FAILED, type Footprint } from './footprint/footprint.js'
import type { PendingWrites } from './footprint/pending-writes.js'
import { NO_REQUIREMENT, type Requirement } from './requirement.js'
import { BEGINNING, type OperationTime } from './session.js'
import { Siblings } from './siblings.js'

export type { Requirement }

const ENDED: Changes = { unknown: 'a write by a client that has ended', mayRunDdl: false, changes: [] }

/** How long `end` waits for a sample of the last write. */
const MAX_LAST_SAMPLE = 100
/** How long a read waits for the probes that show which cluster this is, before it waits for every client's writes. */
const MAX_SETTLING = 5000

/** The latest tick whose writes every replica in use has. */
export function provenTickOf({ readers }: Cluster): number {
  let tick = Number.POSITIVE_INFINITY
  for (const node of readers) if (node.serverType !== 'mirror') tick = Math.min(tick, node.replay.provenTick)
  return tick
}

/** What a read outside a session must see: the writes of this client, and of the process's others on the same cluster. */
export class ClientWrites {
  private latest = NO_REQUIREMENT
  private settling: Promise<void> | null = null
  private onSettled: () => void = ignore
  private readonly siblings: Siblings

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    /** Null where a read waits for all writes. */
    private readonly pending: PendingWrites<OperationTime> | null,
  ) {
    this.siblings = new Siblings(cluster, pending ?? { settle: () => null }, (...write) => this.noteOthers(...write))
    cluster.onChange(() => cluster.isSettled && this.onSettled())
    if (pending === null) return
    pending.onSettled = (changes) => this.siblings.noteSettled(changes)
    let { knownPrimary: before } = cluster.topology
    cluster.onChange(() => {
      const { knownPrimary } = cluster.topology
      const isSame = knownPrimary?.node === before?.node && knownPrimary?.generation === before?.generation
      // It may have lost DDL, or gone back in a sequence.
      if (before !== null && !isSame) pending.distrust('the primary has changed')
      before = knownPrimary
    })
  }

  noteWrite(operationTime: OperationTime, footprint: Footprint): void {
    this.latest = { operationTime, session: null }
    this.siblings.noteWrite(operationTime.tick, operationTime.at, footprint.unknown === FAILED.unknown)
    if (this.pending) this.pending.add(operationTime, footprint)
    else
      this.siblings.noteSettled({ unknown: 'a write by another client', mayRunDdl: footprint.mayRunDdl, changes: [] })
  }

  /** The statement and the query are null for a transaction or a reservation, which may read anything. */
  requirementOf(statement: Statement | null, query: Query | null): Requirement {
    const { siblings, cluster } = this
    siblings.catchUp()
    const inDoubt = siblings.tickInDoubt()
    if (inDoubt !== null) {
      const operationTime = { tick: Math.max(inDoubt, this.latest.operationTime.tick), at: now(), writer: null }
      return { operationTime, session: null, learning: this.whenSettled() }
    }
    const requirement = this.relatedTo(statement, query)
    const { tick, at } = siblings.ended.latest
    if ((requirement.provisional ?? requirement).operationTime.tick >= tick) return requirement
    // Once it is proven, it costs nothing to require.
    const isProven = cluster.readers.length > 0 && tick <= provenTickOf(cluster)
    if (isProven && this.latest === NO_REQUIREMENT) this.noteOthers(tick, at, ENDED)
    const { required } = siblings.ended
    if (required.tick === 0) return requirement
    const isEnough = requirement.operationTime.tick >= tick
    if (isEnough) return { ...requirement, provisional: null }
    // The first probes may show that the replicas have those writes.
    const learning = cluster.isSettled ? null : this.whenSettled()
    return { ...this.requirementAt(required, `everything: ${ENDED.unknown}`), learning }
  }

  /** Resolves when the last write has been sampled, for the sake of clients that are made later. Null where it has been. */
  close(): Promise<void> | null {
    const { siblings, poller } = this
    this.onSettled()
    siblings.close()
    if (!siblings.hasUnsampledWrite || this.cluster.source === null) return null
    // A sample in flight may be too old.
    const sampled = poller.sample().then(() => (siblings.hasUnsampledWrite ? poller.sample() : undefined))
    return atMost(sampled, MAX_LAST_SAMPLE).then(() => siblings.close())
  }

  private relatedTo(statement: Statement | null, query: Query | null): Requirement {
    const { cluster, pending, latest } = this
    if (latest === NO_REQUIREMENT || pending === null || statement === null) return latest
    const provenTick = provenTickOf(cluster)
    if (latest.operationTime.tick <= provenTick) return latest

    const { time, cause, lack, provisional } = pending.relatedTo(statement, query)
    const requirement = this.requirementAt(time, cause)
    // Behind a write that counts as everything there is little to gain.
    if (lack !== null)
      return { ...requirement, learning: pending.floor > provenTick ? null : pending.learnFor(statement) }
    if (!provisional || requirement.operationTime.tick <= provenTick) return requirement
    const { confirms } = provisional
    return { ...requirement, provisional: { ...this.requirementAt(provisional.time, provisional.cause), confirms } }
  }

  private whenSettled(): Promise<void> {
    this.settling ??= atMost(new Promise<void>((resolve) => (this.onSettled = resolve)), MAX_SETTLING).then(() => {
      this.settling = null
    })
    return this.settling
  }

  private requirementAt(time: OperationTime | null, cause: string | null): Requirement {
    // Of several primaries, the one with the latest write stays the one to read from.
    const { writer } = this.latest.operationTime
    return { operationTime: time?.writer === writer ? time : { ...(time ?? BEGINNING), writer }, session: null, cause }
  }

  private noteOthers(tick: number, at: number, changes: Changes): void {
    const before = this.latest.operationTime
    const operationTime = { tick: Math.max(tick, before.tick), at: Math.max(at, before.at), writer: before.writer }
    this.latest = { operationTime, session: null }
    this.pending?.add(operationTime, changes)
    this.poller.expect(operationTime.tick)
  }
}

function atMost(promise: Promise<unknown>, milliseconds: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds)
    void promise.then(() => {
      clearTimeout(timer)
      resolve()
    })
  })
}
