import type { Query } from '../base/driver/port.js'
import type { Consistency } from '../base/options/types.js'
import { now } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { Statement } from '../routing/statement-cache.js'
import type { ClientWrites, LocalRequirement } from './client-writes.js'
import type { Describer } from './footprint/describer.js'
import { type Changes, coordination, type Footprint, NOTHING, uncommitted } from './footprint/footprint.js'
import type { Freshness } from './freshness.js'
import { issueToken } from './issue-token.js'
import { including, NO_REQUIREMENT, type Requirement } from './requirement.js'
import { CallerHistory, CLIENT_START, NO_WRITE, type OperationTime, type Session } from './session.js'
import type { CommitIntent, SharedLog } from './shared-log/shared-log.js'
import { decodeToken } from './token.js'

export type { CommitIntent }

const NOTIFICATION = coordination('a notification')
const OPEN_TRANSACTION = coordination('a statement in an open transaction')

/** For how many milliseconds a write that other processes could not be told of waits for the replicas instead. */
const MAX_HOLD = 1000

export interface WriteLogParts {
  readonly cluster: Cluster
  readonly poller: LsnPoller
  readonly freshness: Freshness
  readonly clientWrites: ClientWrites
  /** Null where footprints are not in use. */
  readonly describer: Describer | null
  /** Null without the `write_log` option. */
  readonly sharedLog: SharedLog | null
}

/**
 * Records when writes end, and tells each read what it must see. No method rejects, and each returns a promise only
 * where it has something to wait for. Without the `write_log` option a write never waits.
 */
export class WriteLog {
  /** This client's own last write, which a token outside a session covers. */
  private written: OperationTime = NO_WRITE
  /** Where a new session starts: it may have been opened for a notification, and must see the commit that sent it. */
  private notified: OperationTime = NO_WRITE
  /** Statements of open transactions that may have taken a lock, while the parser or the catalog is asked. */
  private readonly unexamined = new Set<Promise<void>>()
  private readonly closing = new AbortController()

  constructor(private readonly parts: WriteLogParts) {}

  /** What a read must see. The statement and the query are null for a transaction, which may read anything. */
  prepareRead(
    consistency: Consistency,
    session: Session | null,
    statement: Statement | null,
    query: Query | null,
  ): Requirement | Promise<Requirement> {
    if (consistency === 'eventual') return NO_REQUIREMENT
    if (consistency === 'strong') return { operationTime: this.allCommitsSoFar(), session }
    const ask = (): LocalRequirement => this.inThisProcess(session, statement, query)
    const requirement = ask()
    const isIncomplete = requirement.learning || this.unexamined.size > 0
    const local = isIncomplete ? Promise.all([requirement.learning, ...this.unexamined]).then(ask) : requirement
    const { sharedLog } = this.parts
    return sharedLog ? this.withOtherProcesses(sharedLog, local, statement, query) : local
  }

  /** Call after a statement that wrote nothing, so that the session never goes back behind what it has seen. */
  noteRead(node: Node, session: Session): void {
    session.state.noteRead(node, ++this.parts.cluster.tick)
  }

  /**
   * Call after each statement that may write or lock inside an open transaction. Its rows count only from the commit,
   * but the holder of a lock is about to read what the previous holder wrote.
   */
  noteUncommitted(node: Node, session: Session | null, footprint: Footprint): void {
    if (session) this.noteRead(node, session)
    if (footprint === NOTHING) return
    const noteCoordination = (changes: Pick<Changes, 'unknown' | 'coordination'>): void => {
      const reason = changes.coordination ?? changes.unknown
      if (reason) this.record(node, coordination(reason))
    }
    const changes = this.parts.describer?.describeWrite(uncommitted(footprint)) ?? OPEN_TRANSACTION
    if (changes instanceof Promise) {
      const examined = changes.then(noteCoordination).then(() => void this.unexamined.delete(examined)) as Promise<void>
      this.unexamined.add(examined)
    } else noteCoordination(changes)
  }

  /** Call before a write outside a transaction, or a writing transaction's COMMIT, is sent. */
  beforeCommit(footprint: () => Footprint): CommitIntent | null {
    return this.parts.sharedLog?.openCommit(footprint()) ?? null
  }

  /**
   * Call once a write has committed, failed or been lost, and await the result before its caller hears. `writer` is
   * null for another client's write that the caller has been told of.
   */
  noteWrite(
    writer: Node | null,
    session: Session | null,
    footprint: Footprint,
    intent: CommitIntent | null = null,
  ): Promise<void> | null {
    const { sharedLog, freshness } = this.parts
    if (writer && footprint === NOTHING) {
      if (session) this.noteRead(writer, session)
      intent?.cancel()
      return null
    }
    // Of several primaries, the one with the caller's last write stays the one to read from.
    const operationTime = this.record(writer ?? (session?.state.operationTime ?? this.written).writer, footprint)
    this.written = operationTime
    if (session) {
      session.state.operationTime = operationTime
      session.state.written = operationTime
    }
    if (writer === null) return null
    writer.wroteAt = operationTime.at
    if (sharedLog === null) return null
    return sharedLog
      .announceWrite(footprint, intent)
      .then((isAnnounced) =>
        isAnnounced ? undefined : freshness.waitForReplicas(operationTime, MAX_HOLD, this.closing.signal),
      )
  }

  noteNotification(): void {
    void this.noteWrite(null, null, NOTIFICATION)
    this.notified = this.written
  }

  /** Throws INVALID_TOKEN. */
  openSession(after: unknown, outer: Session | null, seesRelatedWrites = false): Session {
    const { notified } = this
    const token = decodeToken(after)
    const inherited = outer?.tokens ?? []
    const tokens = token ? [...inherited, { token, tick: ++this.parts.cluster.tick }] : inherited
    const state = outer?.state ?? new CallerHistory(notified === NO_WRITE ? CLIENT_START : notified, notified)
    return { state, tokens, seesRelatedWrites }
  }

  /** Makes the session's token cover all that has been committed so far, by any process. */
  extendTokenToNow({ state }: Session): void {
    state.written = { ...state.written, tick: ++this.parts.cluster.tick, at: now() }
  }

  /** Whether `token` has to ask the primary. */
  needsSample(session: Session | null): boolean {
    return this.parts.cluster.isMonitored && this.lastWriteOf(session).tick > 0
  }

  token(session: Session | null): Promise<string> {
    return issueToken(this.parts.cluster, this.parts.poller, this.lastWriteOf(session), session?.tokens ?? [])
  }

  /** Call when the client ends. Where it returns a promise, the control connections are needed until that resolves. */
  close(): Promise<void> | null {
    const { clientWrites, sharedLog } = this.parts
    this.closing.abort()
    const sampling = clientWrites.close()
    return sharedLog ? sharedLog.close().then(() => sampling ?? undefined) : sampling
  }

  private inThisProcess(session: Session | null, statement: Statement | null, query: Query | null): LocalRequirement {
    const { clientWrites } = this.parts
    if (session === null) return clientWrites.requirementOf(statement, query)
    const { operationTime } = session.state
    if (!session.seesRelatedWrites) return { operationTime, session }
    return including({ ...clientWrites.requirementOf(statement, query), session }, operationTime, null)
  }

  private async withOtherProcesses(
    sharedLog: SharedLog,
    local: Requirement | Promise<Requirement>,
    statement: Statement | null,
    query: Query | null,
  ): Promise<Requirement> {
    const { cluster, clientWrites } = this.parts
    // The probes say which cluster this is, and so which log.
    if (!cluster.isSettled) await clientWrites.whenProbed()
    const isWorthAsking = sharedLog.isUsable && cluster.readers.length > 0
    const newest = isWorthAsking ? await sharedLog.newestWriteFor(statement, query) : null
    return newest
      ? including(await local, newest.time, newest.cause)
      : including(await local, this.allCommitsSoFar(), 'everything: the write log could not tell')
  }

  private record(writer: Node | null, footprint: Footprint): OperationTime {
    const { cluster, clientWrites, poller } = this.parts
    const operationTime = { tick: ++cluster.tick, at: now(), writer }
    clientWrites.noteWrite(operationTime, footprint)
    if (cluster.isMonitored) poller.expect(operationTime.tick, operationTime.at)
    return operationTime
  }

  /** Only a sample taken from now on covers this tick, and no elapsed time stands in for that. */
  private allCommitsSoFar(): OperationTime {
    return { tick: ++this.parts.cluster.tick, at: Number.POSITIVE_INFINITY, writer: null }
  }

  private lastWriteOf(session: Session | null): OperationTime {
    return session?.state.written ?? this.written
  }
}
