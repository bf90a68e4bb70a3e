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

// Times are in milliseconds.

/**
 * Writes are sampled even if no read asks, so that they can still be proved after the primary has died. A lone write is
 * sampled at once, when the sample covers least of other sessions' unflushed WAL. A burst is sampled when it pauses.
 */
const BURST_PAUSE = 25
const LONGEST_UNSAMPLED = 1000
/** For this long after a read has met an unproven write, the replicas' progress is tracked without being asked for. */
const TRACKING_PERIOD = 1000
/** Tracking asks about four times in each replication delay, within these bounds. */
const MIN_PACE = 5
const MAX_PACE = 50
/** How long a sampled LSN may stay unflushed before the primary is nudged. */
const NUDGE_DELAY = 100
/** A replica that has not moved in this many polls is asked after 1 ms, then 2, 4 and so on, up to MAX_POLL_DELAY. */
const EAGER_POLLS = 2
const MAX_POLL_DELAY = 8

/**
 * A sample costs the primary about as much as a small read, so samples that no read is waiting for are rationed. The
 * allowance grows by one a second, and by whatever `track` is told that more samples would have saved.
 */
class SampleAllowance {
  private static readonly MAX = 10
  private static readonly REFILL_TIME = 1000
  private samples = SampleAllowance.MAX
  private refilledAt = now()

  add(samples: number): void {
    const time = now()
    const refill = (time - this.refilledAt) / SampleAllowance.REFILL_TIME
    this.samples = Math.min(SampleAllowance.MAX, this.samples + refill + samples)
    this.refilledAt = time
  }

  /** Takes one sample and returns zero, or returns the time until there is one to take. */
  take(): number {
    this.add(0)
    if (this.samples < 1) return Math.ceil((1 - this.samples) * SampleAllowance.REFILL_TIME)
    this.samples--
    return 0
  }
}

interface Polling {
  startedAt: number | null
  /** How many polls in a row have found the replica where it was. */
  fruitless: number
  endedAt: number
}

/**
 * Samples the primary's LSN and polls the replicas' replay LSNs, between probes. Each node has at most one request in
 * flight, which all waiting reads share.
 */
export class LsnPoller {
  /** Called after each answer. */
  onProgress: () => void = ignore
  private readonly allowance = new SampleAllowance()
  private readonly polls = new WeakMap<Node, Polling>()
  private sampling: { startedAt: number; done: Promise<void> } | null = null
  private sampleTimer: NodeJS.Timeout | null = null
  private trackTimer: NodeJS.Timeout | null = null
  private trackUntil = NEVER
  private sampledAt = NEVER
  private wantedTick = 0
  /** A sampled insert LSN that the primary had not flushed, and that replicas therefore cannot reach yet. */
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
    if (this.trackTimer === null && time < this.trackUntil) this.trackTimer = later(MIN_PACE, this.trackReplicas)
    if (this.sampleTimer !== null || this.cluster.source === null) return
    const { wantedTick } = this
    this.sampleTimer = later(this.isSampleDue ? 0 : BURST_PAUSE, () => {
      if (this.wantedTick === wantedTick || this.isSampleDue) return void this.sampleInBackground()
      this.sampleTimer = null
      this.expect(this.wantedTick)
    })
  }

  /**
   * Like `expect`, for a read that a replica could not take: more are likely to follow, so proofs are kept up to date
   * for a while. `worth` is how many samples it would have been worth to keep that read off the primary.
   */
  track(tick: number, worth = 0): void {
    this.allowance.add(worth)
    this.trackUntil = now() + TRACKING_PERIOD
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
    const polling = this.polls.get(node) ?? { startedAt: null, fruitless: 0, endedAt: NEVER }
    this.polls.set(node, polling)
    if (polling.startedAt !== null) return
    polling.startedAt = now()
    if (polling.startedAt - polling.endedAt > MAX_PACE) polling.fruitless = 0
    const send = async (): Promise<void> => {
      const before = node.replay.lsn
      await this.askReplay(node)
      polling.startedAt = null
      polling.endedAt = now()
      polling.fruitless = node.replay.lsn === before ? polling.fruitless + 1 : 0
      this.onProgress()
    }
    if (polling.fruitless < EAGER_POLLS) void send()
    else later(Math.min(2 ** (polling.fruitless - EAGER_POLLS), MAX_POLL_DELAY), () => void send())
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
    for (const timer of [this.sampleTimer, this.trackTimer]) if (timer) clearTimeout(timer)
    this.sampleTimer = null
    this.trackTimer = null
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

  private readonly trackReplicas = (): void => {
    const { history, readers } = this.cluster
    const time = now()
    const behind = readers.filter(
      ({ freshnessProof, replay }) => freshnessProof === 'position' && replay.provenTick < this.wantedTick,
    )
    this.trackTimer = behind.length > 0 && time < this.trackUntil ? later(MIN_PACE, this.trackReplicas) : null
    for (const node of behind) {
      const { replay } = node
      const delay = replay.recentDelay(time)
      const pace = Math.min(Math.max(delay, replay.overdue) / 4, MAX_PACE)
      const wantsSample = !history.covering(this.wantedTick) && !this.sampling && time - this.sampledAt >= pace
      if (wantsSample && this.allowance.take() === 0) void this.sample()
      // Asking one step before the sample is due lets the measured delay come down as well as go up.
      const next = history.covering(replay.provenTick + 1)
      if (next && time >= next.at + Math.min(delay - pace, TRACKING_PERIOD / 4) && time - replay.observedAt >= pace)
        this.poll(node)
    }
  }

  /** Samples the latest write, and nudges the primary if that sample then stays unflushed. */
  private async sampleInBackground(): Promise<void> {
    const { cluster, sampleTimer, wantedTick } = this
    const { history } = cluster
    const isStillUnflushed = (): boolean => this.unflushed !== null && (history.latest?.flushed ?? 0) < this.unflushed
    if (isStillUnflushed() || !history.covering(wantedTick)) {
      const wait = this.sampling ? 0 : this.allowance.take()
      if (wait > 0) return this.sampleAfter(wait)
      await this.sample()
    }
    if (this.sampleTimer !== sampleTimer) return
    this.sampleTimer = null
    // The insert LSN covers other sessions' open transactions, which nothing else may flush for many seconds.
    if (isStillUnflushed() && cluster.source) {
      cluster.source.ownTransactions++
      cluster.source.control?.run(NUDGE).catch(ignore)
    }

    const needed = history.covering(this.wantedTick)?.inserted
    const isNudged = this.unflushed !== null && needed === this.unflushed
    this.unflushed = needed !== undefined && (history.latest?.flushed ?? 0) < needed && !isNudged ? needed : null
    if (this.unflushed !== null) this.sampleAfter(NUDGE_DELAY)
    else if (needed === undefined) this.expect(this.wantedTick)
  }

  private sampleAfter(delay: number): void {
    this.sampleTimer = later(delay, () => void this.sampleInBackground())
  }
}
