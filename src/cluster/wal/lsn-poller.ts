import type { ControlConnection } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { clearTimeout, later, NEVER, nextTurn, now } from '../../base/time.js'
import type { Cluster } from '../cluster.js'
import type { Node } from '../node.js'
import { ReplayQuery } from '../replay-query.js'
import { PROGRESS, parseProgress, QUESTIONS, type Unit } from './questions.js'

const sampleOf = ({ inserted, flushed }: (typeof PROGRESS)[Unit]): string =>
  `select ${QUESTIONS.instance}, ${QUESTIONS[inserted]}, ${QUESTIONS[flushed]}`
const SAMPLE = { lsn: sampleOf(PROGRESS.lsn), xid: sampleOf(PROGRESS.xid) }
/** An empty transaction with an id. Its commit record makes the primary flush all the WAL before it. */
const NUDGE = 'select pg_catalog.txid_current()'

/**
 * Writes are sampled even if no read asks, so that they can be proved after the primary has died. A lone write is
 * sampled at once, when the sample covers least of other sessions' unflushed WAL. A burst is sampled when it pauses.
 */
const PAUSE = 25
const LONGEST_UNSAMPLED = 250
/**
 * For this long after a read has met an unproven write, writes are sampled and replicas polled without being asked for.
 * The pace is a tenth of the replica's delay, from `SHORTEST_PACE` to `PAUSE`.
 */
const TRACKING = 1000
const SHORTEST_PACE = 5
/** How long a sampled LSN may stay unflushed before the primary is nudged. */
const NUDGE_DELAY = 100
/** A replica that has not moved in this many polls is asked at most once a millisecond. */
const EAGER_POLLS = 3

interface Polling {
  startedAt: number | null
  fruitless: number
}

/** Fetches LSNs for waiting reads. Each node has one request in flight at most, shared by all who wait. */
export class LsnPoller {
  /** Called after each answer. */
  onProgress: () => void = ignore
  private sampling: { startedAt: number; done: Promise<void> } | null = null
  private readonly polls = new WeakMap<Node, Polling>()
  private timer: NodeJS.Timeout | null = null
  private tracker: NodeJS.Timeout | null = null
  private trackUntil = NEVER
  private sampledAt = NEVER
  private wantedTick = 0
  private unflushed: number | null = null

  constructor(
    private readonly cluster: Cluster,
    private readonly onSurprise: (node: Node, error: unknown) => void,
  ) {}

  /** When the oldest request that a read of this node depends on was sent. */
  waitingSince(node: Node): number {
    return Math.min(
      this.sampling?.startedAt ?? Number.POSITIVE_INFINITY,
      this.polls.get(node)?.startedAt ?? Number.POSITIVE_INFINITY,
    )
  }

  isPolling(node: Node): boolean {
    return typeof this.polls.get(node)?.startedAt === 'number'
  }

  /** Sees to it, in the background, that a tick gets sampled and that replicas can reach the sample. */
  expect(tick: number, time: number = now()): void {
    this.wantedTick = Math.max(this.wantedTick, tick)
    if (this.tracker === null && time < this.trackUntil) this.tracker = later(SHORTEST_PACE, this.keepTrack)
    if (this.timer !== null || this.cluster.source === null) return
    const { wantedTick } = this
    this.timer = later(this.isSampleDue ? 0 : PAUSE, () => {
      if (this.wantedTick === wantedTick || this.isSampleDue) return void this.keepUp()
      this.timer = null
      this.expect(this.wantedTick)
    })
  }

  /** Like `expect`, for a read: more are likely to follow, so proofs are kept up to date for a while. */
  track(tick: number): void {
    this.trackUntil = now() + TRACKING
    this.expect(tick)
  }

  /** Resolves when the sample in flight, or a new one, has been recorded or has failed. */
  sample(): Promise<void> {
    const { source } = this.cluster
    if (this.sampling || source === null) return this.sampling?.done ?? Promise.resolve()
    // Writes whose answers arrive in this turn of the event loop then share the sample.
    const done = nextTurn().then(async () => {
      await this.ask(source, (control) => this.takeSample(source, control))
      this.sampling = null
      this.onProgress()
    })
    this.sampledAt = now()
    this.sampling = { startedAt: this.sampledAt, done }
    return done
  }

  poll(node: Node): void {
    const polling = this.polls.get(node) ?? { startedAt: null, fruitless: 0 }
    this.polls.set(node, polling)
    if (polling.startedAt !== null) return
    polling.startedAt = now()
    const send = async (): Promise<void> => {
      const before = node.replay.lsn
      await this.askReplay(node)
      polling.startedAt = null
      polling.fruitless = node.replay.lsn === before ? polling.fruitless + 1 : 0
      this.onProgress()
    }
    if (polling.fruitless < EAGER_POLLS) void send()
    else later(1, () => void send())
  }

  /** Resolves to whether the node answered. */
  askReplay(node: Node): Promise<boolean> {
    return this.ask(node, async (control) => {
      const query = new ReplayQuery(this.cluster, node)
      const [row] = await (query.isUsual ? control.runOften(query.text) : control.run(query.text))
      query.record(row)
    })
  }

  stop(): void {
    for (const timer of [this.timer, this.tracker]) if (timer) clearTimeout(timer)
    this.timer = null
    this.tracker = null
    this.trackUntil = NEVER
  }

  private get isSampleDue(): boolean {
    return now() - this.sampledAt > LONGEST_UNSAMPLED
  }

  private async ask(node: Node, question: (control: ControlConnection) => Promise<void>): Promise<boolean> {
    try {
      if (node.control === null) throw new Error('the probe connection is not open')
      await question(node.control)
      return true
    } catch (error) {
      this.onSurprise(node, error)
      return false
    }
  }

  private async takeSample(primary: Node, control: ControlConnection): Promise<void> {
    const { cluster } = this
    const [{ tick }, { unit }, { generation }, askedAt] = [cluster, cluster.replication, primary, now()]
    const [row = []] = await control.runOften(SAMPLE[unit])
    if (row[0] !== primary.description?.instance) throw new Error('another server now answers at this address')
    const [inserted, flushed] = [parseProgress(row[1]), parseProgress(row[2])]
    const isCurrent =
      primary === cluster.source && primary.generation === generation && unit === cluster.replication.unit
    if (isCurrent && inserted !== null && flushed !== null)
      cluster.recordSample(primary, tick, inserted, flushed, askedAt)
  }

  private readonly keepTrack = (): void => {
    const { history, readers } = this.cluster
    const time = now()
    const behind = readers.filter(({ isComparable, replay }) => isComparable && replay.provenTick < this.wantedTick)
    this.tracker = behind.length > 0 && time < this.trackUntil ? later(SHORTEST_PACE, this.keepTrack) : null
    for (const node of behind) {
      const { replay } = node
      const pace = Math.min(Math.max(replay.recentDelay(time), replay.overdue) / 10, PAUSE)
      if (!history.covering(this.wantedTick) && time - this.sampledAt >= pace) void this.sample()
      if (history.covering(replay.provenTick + 1) && time - replay.observedAt >= pace) this.poll(node)
    }
  }

  private async keepUp(): Promise<void> {
    const { cluster, timer, wantedTick } = this
    if (this.unflushed !== null || !cluster.history.covering(wantedTick)) await this.sample()
    if (this.timer !== timer) return
    this.timer = null
    const flushed = cluster.history.latest?.flushed ?? 0
    // The insert LSN covers other sessions' open transactions, which nothing else may flush for many seconds.
    if (this.unflushed !== null && flushed < this.unflushed && cluster.source) {
      cluster.source.ownTransactions++
      cluster.source.control?.run(NUDGE).catch(ignore)
    }

    const needed = cluster.history.covering(this.wantedTick)?.inserted
    const isNudged = this.unflushed !== null && needed === this.unflushed
    this.unflushed = needed !== undefined && flushed < needed && !isNudged ? needed : null
    if (this.unflushed !== null) this.timer = later(NUDGE_DELAY, () => void this.keepUp())
    else if (needed === undefined) this.expect(this.wantedTick)
  }
}
