import { LRUCache } from 'lru-cache'
import type { TextRow } from '../../base/driver/port.js'
import { NEVER, now } from '../../base/time.js'
import type { CatalogReader } from './reader.js'

/** A sequence is read at most this often, and only while rows are being inserted with its values. */
const READ_INTERVAL = 5000
/** Another client may have set the sequence back, so an older reading is not believed. */
const MAX_AGE = 2 * READ_INTERVAL
/** Reading a sequence locks it, so this bounds the locks that one statement of ours holds. */
const MAX_READ_TOGETHER = 32
const MAX_SEQUENCES = 1000

interface Reading {
  readonly lastValue: number
  readonly arrivedAt: number
}

interface Sequence {
  /** The latest reading and the one before, newest first. */
  readings: Reading[]
  askedAt: number
}

/** Only a sequence that goes up, one value at a time for all sessions, gives a floor. DDL on it is not waited for. */
const lastValuesOf = (oids: readonly number[]): string => `set local lock_timeout = '20ms';
select seqrelid, case when has_sequence_privilege(seqrelid, 'select, usage') then pg_sequence_last_value(seqrelid) end
from pg_sequence
where seqrelid in (${oids}) and seqincrement > 0 and seqcache = 1 and not seqcycle and not pg_is_in_recovery()
  and (select relpersistence from pg_class where oid = seqrelid) = 'p'`

/** Tells that a row which took its id from a sequence is not one of the rows that were there before. */
export class SequenceFloors {
  private readonly sequences = new LRUCache<number, Sequence>({ max: MAX_SEQUENCES })
  private readonly wanted = new Set<number>()
  private isReading = false
  private distrustedAt = NEVER

  constructor(
    private readonly reader: Pick<CatalogReader, 'read'>,
    private readonly onSetBack: () => void,
  ) {}

  /** A number below every value that these sequences gave to a statement sent at a time. Has them read again if that is due. */
  floorOf(oids: readonly number[], sentAt: number): number | undefined {
    let floor = Number.POSITIVE_INFINITY
    for (const oid of oids) {
      const sequence = this.sequences.get(oid)
      if (now() - (sequence?.askedAt ?? NEVER) > READ_INTERVAL) this.want(oid)
      const reading = sequence?.readings.find(({ arrivedAt }) => arrivedAt < sentAt && sentAt - arrivedAt < MAX_AGE)
      floor = Math.min(floor, reading?.lastValue ?? Number.NaN)
    }
    return Number.isFinite(floor) ? floor : undefined
  }

  /** Drops every reading, also one that is on its way. */
  distrust(): void {
    this.distrustedAt = now()
    for (const sequence of this.sequences.values()) sequence.readings = []
  }

  clear(): void {
    this.distrustedAt = now()
    this.sequences.clear()
    this.wanted.clear()
  }

  private want(oid: number): void {
    this.sequences.set(oid, { readings: this.sequences.peek(oid)?.readings ?? [], askedAt: now() })
    this.wanted.add(oid)
    if (!this.isReading) void this.readWanted()
  }

  private async readWanted(): Promise<void> {
    this.isReading = true
    while (this.wanted.size > 0) {
      const oids = [...this.wanted].slice(0, MAX_READ_TOGETHER)
      for (const oid of oids) this.wanted.delete(oid)
      const askedAt = now()
      const rows = await this.reader.read('sequences', (control) => control.run(lastValuesOf(oids))).catch(() => null)
      if (rows !== null && askedAt > this.distrustedAt) for (const oid of oids) this.keep(oid, rows)
    }
    this.isReading = false
  }

  private keep(oid: number, rows: readonly TextRow[]): void {
    const sequence = this.sequences.peek(oid)
    if (!sequence) return
    const lastValue = Number(rows.find(([id]) => Number(id) === oid)?.[1] ?? Number.NaN)
    const latest = Number.isSafeInteger(lastValue) ? [{ lastValue, arrivedAt: now() }] : []
    const [before] = sequence.readings
    const hasAdvanced = before !== undefined && lastValue >= before.lastValue
    sequence.readings = hasAdvanced ? [...latest, before] : latest
    if (before && !hasAdvanced) this.onSetBack()
  }
}
