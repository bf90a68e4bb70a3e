import type { Query } from '../base/driver/port.js'
import type { Consistency } from '../base/options/types.js'
import { now } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Statement } from '../routing/statement-cache.js'
import { ClientWrites } from './client-writes.js'
import type { EarlierCommits } from './earlier-commits.js'
import { everything, type Footprint } from './footprint/footprint.js'
import type { PendingWrites } from './footprint/pending-writes.js'
import { issueToken } from './issue-token.js'
import { including, NO_REQUIREMENT, type Requirement } from './requirement.js'
import { CLIENT_START, NO_WRITE, type OperationTime, type Session, SessionState } from './session.js'
import { decodeToken } from './token.js'

const NOTIFICATION = everything('a notification')

/** A commit that other processes have been told to expect. Pass it to `noteWrite`, or cancel it. */
export interface CommitIntent {
  /** Resolves when the commit may be sent. Never rejects. */
  readonly ready: Promise<void>
  /** Withdraws a commit that was never sent. Does nothing after `noteWrite`. */
  cancel(): void
}

/** Records when writes end, and tells each read what it must see. A write costs it no round trip. */
export class WriteLog {
  private readonly clientWrites: ClientWrites
  /** This client's own last write, which a token outside a session covers. */
  private written: OperationTime = NO_WRITE
  /** Where a new session starts: it may have been opened for a notification, and must see its cause. */
  private notified: OperationTime = NO_WRITE

  constructor(
    private readonly cluster: Cluster,
    private readonly poller: LsnPoller,
    earlier: EarlierCommits,
    pending: PendingWrites<OperationTime> | null,
  ) {
    this.clientWrites = new ClientWrites(cluster, poller, earlier, pending)
  }

  /** What a read must see. The statement and the query are null for a transaction or a reservation. Never rejects. */
  prepareRead(
    consistency: Consistency,
    session: Session | null,
    statement: Statement | null,
    query: Query | null,
  ): Requirement | Promise<Requirement> {
    const requirement = this.requirementOf(consistency, session, statement, query)
    return requirement.learning?.then(() => this.requirementOf(consistency, session, statement, query)) ?? requirement
  }

  /** Call before a write outside a transaction, or a writing transaction's COMMIT, is sent. */
  beforeCommit(_footprint: () => Footprint): CommitIntent | null {
    return null
  }

  /** Call after each statement that may write or lock inside an open transaction. */
  noteUncommitted(node: Node, session: Session | null, _footprint: Footprint): void {
    if (session) this.noteRead(node, session)
  }

  /** Call once a write has committed, failed or been lost, and await the result before its caller hears. */
  noteWrite(
    writer: Node | null,
    session: Session | null,
    footprint: Footprint,
    _intent: CommitIntent | null = null,
  ): Promise<void> | null {
    // Of several primaries, the one with the caller's last write stays the one to read from.
    const operationTime = {
      tick: ++this.cluster.tick,
      at: now(),
      writer: writer ?? (session?.state.operationTime ?? this.written).writer,
    }
    this.written = operationTime
    this.clientWrites.noteWrite(operationTime, footprint)
    if (writer) writer.wroteAt = operationTime.at
    if (session) {
      session.state.operationTime = operationTime
      session.state.written = operationTime
    }
    if (this.cluster.isMonitored) this.poller.expect(operationTime.tick, operationTime.at)
    return null
  }

  noteNotification(): void {
    this.noteWrite(null, null, NOTIFICATION)
    this.notified = this.written
  }

  noteRead(node: Node, session: Session): void {
    session.state.noteRead(node, ++this.cluster.tick)
  }

  /** The statement and the query are null for a transaction or a reservation, which may read anything. */
  requirementOf(
    consistency: Consistency,
    session: Session | null,
    statement: Statement | null,
    query: Query | null,
  ): Requirement {
    if (consistency === 'eventual') return NO_REQUIREMENT
    if (consistency === 'strong')
      return { operationTime: { tick: ++this.cluster.tick, at: Number.POSITIVE_INFINITY, writer: null }, session }
    if (session === null) return this.clientWrites.requirementOf(statement, query)
    const { operationTime } = session.state
    if (!session.seesRelatedWrites) return { operationTime, session }
    const related = this.clientWrites.requirementOf(statement, query)
    const provisional = related.provisional ? { ...related.provisional, session } : null
    return including({ ...related, session, provisional }, operationTime, null)
  }

  /** Call when the client ends. Where it returns a promise, the control connections are needed until that resolves. */
  close(): Promise<void> | null {
    return this.clientWrites.close()
  }

  /** Throws INVALID_TOKEN. */
  openSession(after: unknown, outer: Session | null, seesRelatedWrites = false): Session {
    const token = decodeToken(after)
    const inherited = outer?.tokens ?? []
    const tokens = token ? [...inherited, { token, tick: ++this.cluster.tick }] : inherited
    const { notified } = this
    const state = outer?.state ?? new SessionState(notified === NO_WRITE ? CLIENT_START : notified, notified)
    return { state, tokens, seesRelatedWrites }
  }

  /** Makes the session's token cover all that has been committed so far, by any process. */
  extendTokenToNow({ state }: Session): void {
    state.written = { ...state.written, tick: ++this.cluster.tick, at: now() }
  }

  /** Whether `token` has to ask the primary. */
  needsSample(session: Session | null): boolean {
    return this.cluster.isMonitored && this.lastWriteOf(session).tick > 0
  }

  token(session: Session | null): Promise<string> {
    return issueToken(this.cluster, this.poller, this.lastWriteOf(session), session?.tokens ?? [])
  }

  private lastWriteOf(session: Session | null): OperationTime {
    return session?.state.written ?? this.written
  }
}
