import type { Query } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { clearTimeout, later, now } from '../../base/time.js'
import type { Catalog } from '../../routing/catalog/catalog.js'
import { isMissing, type MissingMetadata } from '../../routing/missing-metadata.js'
import type { Statement } from '../../routing/statement-cache.js'
import { changesOf } from './changes.js'
import type { Changes, Footprint } from './footprint.js'
import { matchRead, type RelatedWrite } from './match.js'
import { learnFor, MAX_LEARNING, type Plans } from './plans.js'
import { WriteIndex } from './write-index.js'

/** Writes are worked out when a read asks, and otherwise after this long or this many. */
const SETTLE_DELAY = 100
const SETTLE_COUNT = 256
/** Past this many writes or bytes that wait for the parser or the catalog, they count as everything. */
const MAX_UNSETTLED = 10_000
const MAX_UNSETTLED_BYTES = 16 * 1024 * 1024
/** This many waiting writes share one look-up. */
const LOOK_AHEAD = 32

const TOO_MANY: Changes = { unknown: 'too many writes', mayRunDdl: true, changes: [] }

/** When a write ended. */
export interface WriteTime {
  readonly tick: number
  readonly at: number
}

interface Unsettled<T> {
  readonly time: T
  readonly footprint: Footprint | Changes
}

/** The writes that replicas may lack. Each counts as everything until it has been settled, that is, worked out. */
export class PendingWrites<T extends WriteTime> {
  /** Hears of this client's own writes, in order. */
  onSettled: (changes: Changes) => void = ignore
  private readonly index = new WriteIndex<T>()
  private unsettled: Unsettled<T>[] = []
  private unsettledBytes = 0
  private newest: T | null = null
  /** The newest write that counted as everything for a reason of its own. */
  private unknown: { readonly time: T; readonly reason: string } | null = null
  private timer: NodeJS.Timeout | null = null
  private isLearning = false
  private waitingReads = 0
  private waitingSince = 0

  constructor(
    private readonly plans: Plans,
    private readonly catalog: Catalog,
    /** The latest tick whose writes every replica in use has. */
    private readonly provenTick: () => number,
  ) {
    catalog.onOutdated = () => this.widen('the schema has changed')
  }

  /** Every read has to see this tick, whatever it reads. */
  get floor(): number {
    return this.index.everything?.tick ?? 0
  }

  add(time: T, footprint: Footprint | Changes): void {
    this.newest = time
    const count = this.unsettled.push({ time, footprint })
    this.unsettledBytes += bytesOf(footprint)
    if (count > MAX_UNSETTLED || this.unsettledBytes > MAX_UNSETTLED_BYTES) this.settleAll()
    // DDL needs no working out, and must put definitions in doubt before anything else relies on them.
    else if (count === 1 && bytesOf(footprint) === 0) this.settle()
    else if (this.timer === null || count === SETTLE_COUNT) this.settleLater(count === SETTLE_COUNT ? 0 : SETTLE_DELAY)
  }

  /** Works out as many writes as it can, in order. Returns what the next ones lack. */
  settle(): MissingMetadata | null {
    if (this.unsettled.length === 0) return null
    this.catalog.doubtIfOverdue()
    this.index.release(this.provenTick())
    let [count, ahead] = [0, 0]
    let lack: MissingMetadata | null = null
    for (const write of this.unsettled) {
      const { footprint } = write
      const changes = 'changes' in footprint ? footprint : changesOf(footprint, this.plans, this.catalog.sequences)
      if (isMissing(changes)) lack = either(lack ?? [], changes)
      else if (lack === null) {
        this.record(write, changes)
        count++
      }
      if (lack !== null && ++ahead > LOOK_AHEAD) break
    }
    this.unsettled.splice(0, count)
    return lack
  }

  relatedTo(statement: Statement, query: Query | null): RelatedWrite<T> {
    const { index, newest: time } = this
    const unsettled = this.settle()
    if (unsettled === null && index.isEmpty) return this.asEverything()
    this.catalog.doubtIfOverdue()
    const plan = this.plans.ofRead(statement)
    if (unsettled !== null || isMissing(plan)) {
      const lack = either(unsettled ?? [], isMissing(plan) ? plan : [])
      return { time, cause: 'everything: the catalog has not been read yet', lack }
    }
    if (plan.unknown !== null) return { time, cause: `every write: ${plan.unknown}`, lack: null }

    return matchRead(plan, statement.text, query, index, this.asEverything())
  }

  /** Looks up all that `relatedTo` lacks. Null where reads have waited for look-ups long enough. Never rejects. */
  learnFor(statement: Statement): Promise<void> | null {
    if (this.waitingReads === 0) this.waitingSince = now()
    const patience = this.waitingSince + MAX_LEARNING - now()
    if (patience <= 0) return null
    this.waitingReads++
    const ask = (): object | MissingMetadata => this.relatedTo(statement, null).lack ?? {}
    return learnFor(ask, this.plans, patience).then(() => void this.waitingReads--)
  }

  /** Counts all the writes so far as everything, and has definitions verified again. */
  distrust(reason: string): void {
    this.catalog.doubt(now())
    this.widen(reason)
  }

  private settleAll(): void {
    this.settle()
    for (const write of this.unsettled.splice(0)) this.record(write, TOO_MANY)
  }

  private widen(reason: string): void {
    const time = this.index.newest
    if (time === null) return
    this.index.addEverything(time)
    this.unknown = { time, reason }
  }

  private asEverything(): RelatedWrite<T> {
    const time = this.index.everything
    const reason = time === this.unknown?.time ? this.unknown.reason : 'earlier writes'
    return { time, cause: time && `everything: ${reason}`, lack: null }
  }

  private record({ time, footprint }: Unsettled<T>, changes: Changes): void {
    const reason = changes.coordination ?? changes.unknown
    this.unsettledBytes -= bytesOf(footprint)
    if (changes.mayRunDdl) this.catalog.doubt(time.at, time.tick)
    if (reason === null) this.index.add(time, changes.changes)
    else {
      this.index.addEverything(time)
      this.unknown = { time, reason }
    }
    if (!('changes' in footprint)) this.onSettled(changes)
  }

  private settleLater(delay: number): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = later(delay, async () => {
      this.timer = null
      const lack = this.isLearning || this.catalog.isClosed ? null : this.settle()
      if (lack === null) return
      this.isLearning = true
      await this.plans.learn(lack)
      this.isLearning = false
      // While no node answers, the next read or write tries again.
      if (!this.catalog.isClosed && this.catalog.definitionsFailure === null && this.settle() !== null)
        this.settleLater(SETTLE_DELAY)
    })
  }
}

const bytesOf = (footprint: Footprint | Changes): number => ('size' in footprint ? footprint.size : 0)

const either = (left: MissingMetadata, right: MissingMetadata): MissingMetadata =>
  left === 'parser' || right === 'parser' ? 'parser' : [...left, ...right]
