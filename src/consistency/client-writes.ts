import type { Cluster } from '../cluster/cluster.js'
import type { Query } from '../driver/port.js'
import type { Changes, Footprint } from '../footprint/footprint.js'
import type { PendingWrites } from '../footprint/pending-writes.js'
import type { Statement } from '../router/statement-cache.js'
import { now } from '../time.js'
import type { ReadRequirement } from './freshness.js'
import type { LsnPoller } from './lsn-poller.js'
import { BEGINNING, type OperationTime } from './session.js'
import { Siblings } from './siblings.js'

export interface Requirement extends ReadRequirement {
  /** Which write it waits for, such as `table posts`. It holds no value. */
  readonly cause?: string | null
  /** Asking again once this has resolved may give a weaker requirement. It never rejects. */
  readonly learning?: Promise<void> | null
  /** A weaker one, which will do for a result that it confirms. After any other result, the read is run again under this one. */
  readonly provisional?: Provisional | null
}

export interface Provisional extends Requirement {
  confirms(result: unknown): boolean
}

export const NO_REQUIREMENT: Requirement = { operationTime: BEGINNING, session: null }

/** The latest tick whose writes every replica in use has. */
export function provenTickOf({ readers }: Cluster): number {
  let tick = Number.POSITIVE_INFINITY
  for (const node of readers) if (node.serverType !== 'mirror') tick = Math.min(tick, node.replay.provenTick)
  return tick
}

/** What a read outside a session must see: the writes of this client, and of the process's others on the same cluster. */
export class ClientWrites {
  private latest = NO_REQUIREMENT
  private readonly siblings: Siblings

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    /** Null where a read waits for all writes. */
    private readonly pending: PendingWrites<OperationTime> | null,
  ) {
    this.siblings = new Siblings(cluster, pending ?? { settle: () => null }, (at, changes) =>
      this.noteOthers(at, changes),
    )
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
    this.siblings.noteWrite(operationTime.tick, operationTime.at)
    if (this.pending) this.pending.add(operationTime, footprint)
    else
      this.siblings.noteSettled({ unknown: 'a write by another client', mayRunDdl: footprint.mayRunDdl, changes: [] })
  }

  /** The statement and the query are null for a transaction or a reservation, which may read anything. */
  requirementOf(statement: Statement | null, query: Query | null): Requirement {
    const { cluster, pending, siblings } = this
    siblings.catchUp()
    if (siblings.isInDoubt) return { operationTime: { tick: ++cluster.tick, at: now(), writer: null }, session: null }
    const { latest } = this
    const provenTick = provenTickOf(cluster)
    if (latest.operationTime.tick <= provenTick || pending === null || statement === null) return latest

    const { time, cause, lack, provisional } = pending.relatedTo(statement, query)
    const requirement = this.requirementAt(time, cause)
    // Behind a write that counts as everything there is little to gain.
    if (lack !== null)
      return { ...requirement, learning: pending.floor > provenTick ? null : pending.learnFor(statement) }
    if (!provisional || requirement.operationTime.tick <= provenTick) return requirement
    const { confirms } = provisional
    return { ...requirement, provisional: { ...this.requirementAt(provisional.time, provisional.cause), confirms } }
  }

  close(): void {
    this.siblings.close()
  }

  private requirementAt(time: OperationTime | null, cause: string | null): Requirement {
    // Of several primaries, the one with the latest write stays the one to read from.
    const { writer } = this.latest.operationTime
    return { operationTime: time?.writer === writer ? time : { ...(time ?? BEGINNING), writer }, session: null, cause }
  }

  private noteOthers(at: number, changes: Changes): void {
    const before = this.latest.operationTime
    const operationTime = { tick: ++this.cluster.tick, at: Math.max(at, before.at), writer: before.writer }
    this.latest = { operationTime, session: null }
    this.pending?.add(operationTime, changes)
    this.poller.expect(operationTime.tick)
  }
}
