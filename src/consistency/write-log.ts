import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { Consistency } from '../options/types.js'
import { now } from '../time.js'
import type { Need } from './freshness.js'
import type { Follower } from './lsn-poller.js'
import { BEGINNING, type Mark, type Session, Trail } from './session.js'
import { decodeToken, encodeToken, NO_WRITES } from './token.js'

const NO_NEED: Need = { mark: BEGINNING, session: null }

/** A sample in flight may be too old, and the next may meet a promotion. */
const MAX_TOKEN_SAMPLES = 3

/** Records when writes end, and tells each read what it must see. A write costs it no round trip. */
export class Ledger {
  /** The need of a read outside any session. */
  private latest: Need = NO_NEED
  /** Where a new session starts: it may have been opened for a notification, and must see its cause. */
  private notified: Mark = BEGINNING

  constructor(
    private readonly cluster: Cluster,
    private readonly follower: Follower,
  ) {}

  noteWrite(writer: Node | null, session: Session | null): void {
    // Of several primaries, the one with the caller's last write stays the one to read from.
    const mark = { tick: ++this.cluster.tick, at: now(), writer: writer ?? (session?.trail ?? this.latest).mark.writer }
    this.latest = { mark, session: null }
    if (writer) writer.wroteAt = mark.at
    if (session) {
      session.trail.mark = mark
      session.trail.written = mark
    }
    if (this.cluster.isMonitored) this.follower.expect(mark.tick)
  }

  noteNotification(): void {
    this.noteWrite(null, null)
    this.notified = this.latest.mark
  }

  noteRead(node: Node, session: Session): void {
    session.trail.noteRead(node, ++this.cluster.tick)
  }

  needOf(consistency: Consistency, session: Session | null): Need {
    if (consistency === 'eventual') return NO_NEED
    if (consistency === 'strong')
      return { mark: { tick: ++this.cluster.tick, at: Number.POSITIVE_INFINITY, writer: null }, session }
    return session === null ? this.latest : { mark: session.trail.mark, session }
  }

  /** Throws INVALID_TOKEN. */
  openSession(after: unknown, outer: Session | null): Session {
    const token = decodeToken(after)
    const inherited = outer?.receipts ?? []
    const receipts = token ? [...inherited, { token, tick: ++this.cluster.tick }] : inherited
    return { trail: outer?.trail ?? new Trail(this.notified), receipts }
  }

  /** Whether `token` has to ask the primary. */
  needsSample(session: Session | null): boolean {
    return this.cluster.isMonitored && this.markOf(session).tick > 0
  }

  async token(session: Session | null): Promise<string> {
    const { cluster } = this
    const mark = this.markOf(session)
    const received = session?.receipts ?? []
    const newest = received.reduce(
      (best, { token }) =>
        token.timeline > best.timeline || (token.timeline === best.timeline && token.position >= best.position)
          ? token
          : best,
      NO_WRITES,
    )
    if (mark.tick === 0) return encodeToken(newest)

    // A sample from after a token arrived covers that token's writes too.
    const tick = Math.max(mark.tick, ...received.map((receipt) => receipt.tick))
    for (let count = 0; count < MAX_TOKEN_SAMPLES && !cluster.history.covering(tick); count++)
      await this.follower.sample()
    this.follower.expect(tick)
    const sample = cluster.history.covering(tick)
    const { lineage, timeline } = cluster.topology.seat?.report ?? {}
    const writtenAt = Math.max(Date.now() - (now() - mark.at), Math.min(newest.writtenAt, Date.now()))
    return encodeToken(
      sample && lineage && timeline
        ? { lineage, timeline, position: sample.inserted, writtenAt }
        : { ...NO_WRITES, writtenAt },
    )
  }

  private markOf(session: Session | null): Mark {
    return session?.trail.written ?? this.latest.mark
  }
}
