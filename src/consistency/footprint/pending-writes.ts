import type { Query } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { clearTimeout, later, now, setTimeout } from '../../base/time.js'
import type { Schema } from '../../routing/catalog/schema.js'
import type { Statement } from '../../routing/statement-cache.js'
import { changesOf } from './changes.js'
import type { Changes, Footprint } from './footprint.js'
import { matchRead, type RelatedWrite } from './match.js'
import { isLack, type Lack, MAX_ROUNDS, type Plans } from './plans.js'
import { WriteIndex } from './write-index.js'

/** Writes are worked out when a read asks, and otherwise after this long or this many. */
const SETTLE_DELAY = 100
const SETTLE_COUNT = 256
/** Past this many that wait for the parser or the catalog, they count as everything. */
const MAX_UNSETTLED = 10_000

/** How long reads wait for definitions that they meet for the first time, before they wait for every write instead. */
const MAX_LEARNING = 250

/** This many of those share one look-up. */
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
  private newest: T | null = null
  /** The newest write that counted as everything for a reason of its own. */
  private unknown: { readonly time: T; readonly reason: string } | null = null
  private timer: NodeJS.Timeout | null = null
  private isLearning = false
  private waitingReads = 0
  private waitingSince = 0

  constructor(
    private readonly plans: Plans,
    private readonly schema: Schema,
    /** The latest tick whose writes every replica in use has. */
    private readonly provenTick: () => number,
  ) {
    schema.onOutdated = () => this.widen('the schema has changed')
  }

  /** Every read has to see this tick, whatever it reads. */
  get floor(): number {
    return this.index.everything?.tick ?? 0
  }

  add(time: T, footprint: Footprint | Changes): void {
    this.newest = time
    const count = this.unsettled.push({ time, footprint })
    if (count > MAX_UNSETTLED) for (const write of this.unsettled.splice(0)) this.record(write, TOO_MANY)
    // One that needs no working out may void the schema, and must do so before anything else relies on that.
    else if (count === 1 && !('size' in footprint && footprint.size > 0)) this.settle()
    else if (count === 1 || count === SETTLE_COUNT) this.settleLater(count === 1 ? SETTLE_DELAY : 0)
  }

  /** Works out as many writes as it can, in order. Returns what the next ones lack. */
  settle(): Lack | null {
    if (this.unsettled.length === 0) return null
    this.schema.forgetIfExpired()
    this.index.release(this.provenTick())
    let [count, ahead] = [0, 0]
    let lack: Lack | null = null
    for (const write of this.unsettled) {
      const { footprint } = write
      const changes = 'changes' in footprint ? footprint : changesOf(footprint, this.plans, this.schema)
      if (isLack(changes)) lack = either(lack ?? [], changes)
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
    this.schema.forgetIfExpired()
    const plan = this.plans.ofRead(statement)
    if (unsettled !== null || isLack(plan)) {
      const lack = either(unsettled ?? [], isLack(plan) ? plan : [])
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
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, patience)
      void this.learnInRounds(statement, now() + patience).then(() => {
        this.waitingReads--
        clearTimeout(timer)
        resolve()
      })
    })
  }

  /** Counts all the writes so far as everything, and has definitions looked up again. */
  distrust(reason: string): void {
    this.schema.forget()
    this.widen(reason)
  }

  private async learnInRounds(statement: Statement, until: number): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS && now() < until; round++) {
      const { lack } = this.relatedTo(statement, null)
      if (lack === null) return
      await this.plans.learn(lack)
    }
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
    if (changes.mayRunDdl) this.schema.forgetIfOlderThan(time.at)
    if (changes.unknown === null) this.index.add(time, changes.changes)
    else {
      this.index.addEverything(time)
      this.unknown = { time, reason: changes.unknown }
    }
    if (!('changes' in footprint)) this.onSettled(changes)
  }

  private settleLater(delay: number): void {
    if (this.timer) clearTimeout(this.timer)
    this.timer = later(delay, async () => {
      this.timer = null
      const lack = this.isLearning ? null : this.settle()
      if (lack === null) return
      this.isLearning = true
      await this.plans.learn(lack)
      this.isLearning = false
      if (this.settle() !== null) this.settleLater(SETTLE_DELAY)
    })
  }
}

const either = (left: Lack, right: Lack): Lack =>
  left === 'parser' || right === 'parser' ? 'parser' : [...left, ...right]
