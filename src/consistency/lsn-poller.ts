import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { TextRow } from '../driver/port.js'
import { ignore } from '../errors.js'
import { FLUSHED, INSERTED, INSTANCE, parseLsn, REPLAYED } from '../monitor/probe.js'
import { later, nextTurn, now } from '../time.js'

const SAMPLE = `select ${INSTANCE}, ${INSERTED}, ${FLUSHED}`
const POLL = `select ${INSTANCE}, ${REPLAYED}`
/** An empty transaction with an id. Its commit record makes the primary flush all the WAL before it. */
const NUDGE = 'select pg_catalog.txid_current()'

/**
 * Writes are sampled even if no read asks, so that they can be proved after the primary has died. A lone write is
 * sampled at once, when the sample covers least of other sessions' unflushed WAL. A burst is sampled when it pauses.
 */
const PAUSE = 25
const LONGEST_UNSAMPLED = 250
/** How long a sampled lsn may stay unflushed before the primary is nudged. */
const NUDGE_DELAY = 100
/** A replica that has not moved in this many polls is asked at most once a millisecond. */
const EAGER_POLLS = 3

interface Polling {
  startedAt: number | null
  fruitless: number
}

/** Fetches positions for waiting reads. Each node has one request in flight at most, shared by all who wait. */
export class LsnPoller {
  /** Called after each answer. */
  onProgress: () => void = ignore
  private sampling: { startedAt: number; done: Promise<void> } | null = null
  private readonly polls = new WeakMap<Node, Polling>()
  private timer: NodeJS.Timeout | null = null
  private sampledAt = Number.NEGATIVE_INFINITY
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
  expect(tick: number): void {
    this.wantedTick = Math.max(this.wantedTick, tick)
    if (this.timer !== null || this.cluster.source === null) return
    const { wantedTick } = this
    this.timer = later(this.isSampleDue ? 0 : PAUSE, () => {
      if (this.wantedTick === wantedTick || this.isSampleDue) return void this.keepUp()
      this.timer = null
      this.expect(this.wantedTick)
    })
  }

  /** Resolves when the sample in flight, or a new one, has been recorded or has failed. */
  sample(): Promise<void> {
    const { cluster } = this
    const { source } = cluster
    if (this.sampling || source === null) return this.sampling?.done ?? Promise.resolve()
    // Writes whose answers arrive in this turn of the event loop then share the sample.
    const done = nextTurn().then(async () => {
      const { tick } = cluster
      const row = await this.ask(source, SAMPLE)
      this.sampling = null
      const [inserted, flushed] = [parseLsn(row?.[1]), parseLsn(row?.[2])]
      if (inserted !== null && flushed !== null && source === cluster.source)
        cluster.recordSample(source, tick, inserted, flushed)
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
      const [askedAt, before] = [now(), node.replay.lsn]
      const lsn = parseLsn((await this.ask(node, POLL))?.[1])
      polling.startedAt = null
      polling.fruitless = lsn === null || lsn === before ? polling.fruitless + 1 : 0
      if (lsn !== null) this.cluster.recordReplay(node, lsn, askedAt)
      this.onProgress()
    }
    if (polling.fruitless < EAGER_POLLS) void send()
    else later(1, () => void send())
  }

  stop(): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
  }

  private get isSampleDue(): boolean {
    return now() - this.sampledAt > LONGEST_UNSAMPLED
  }

  /** The answer, if it comes from the very server that the last probe described. */
  private async ask(node: Node, text: string): Promise<TextRow | undefined> {
    const { control, generation } = node
    try {
      if (control === null) throw new Error('the probe connection is not open')
      const [row] = await control.runOften(text)
      if (row?.[0] !== node.description?.instance) throw new Error('another server now answers at this address')
      return node.generation === generation ? row : undefined
    } catch (error) {
      this.onSurprise(node, error)
      return undefined
    }
  }

  private async keepUp(): Promise<void> {
    const { cluster, timer, wantedTick } = this
    if (this.unflushed !== null || !cluster.history.covering(wantedTick)) await this.sample()
    if (this.timer !== timer) return
    this.timer = null
    const flushed = cluster.history.latest?.flushed ?? 0
    // The insert lsn covers other sessions' open transactions, which nothing else may flush for many seconds.
    if (this.unflushed !== null && flushed < this.unflushed) cluster.source?.control?.run(NUDGE).catch(ignore)

    const needed = cluster.history.covering(this.wantedTick)?.inserted
    const isNudged = this.unflushed !== null && needed === this.unflushed
    this.unflushed = needed !== undefined && flushed < needed && !isNudged ? needed : null
    if (this.unflushed !== null) this.timer = later(NUDGE_DELAY, () => void this.keepUp())
    else if (needed === undefined) this.expect(this.wantedTick)
  }
}
