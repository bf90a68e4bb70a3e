import { redact } from '../../sql/redact.js'
import { CURES, type ReadReason } from './reasons.js'

/**
 * Where a client's reads have run. Shares are from 0 to 1.
 *
 * @example
 * console.table(sql.cluster.report().statements)
 */
export interface OffloadReport {
  /** Since the client was made. */
  reads: number
  /** The share that ran on replicas. */
  offloaded: number
  /** The share that would have at `offload: 1`, going by whether a replica was ready for each read that was held back. */
  potential: number
  /** The most frequent first. */
  outcomes: { server: 'replica' | 'primary'; reason: ReadReason; reads: number; share: number }[]
  /** The statements that most often ran on the primary, leaving out reads that `offload` held back. No constant or parameter is shown. */
  statements: { statement: string; reads: number; reason: ReadReason; cause: string; cure: string }[]
}

const MAX_TRACKED = 200
const MAX_SHOWN = 20

interface Tracked {
  readonly statement: string
  readonly reason: ReadReason
  cause: string
  reads: number
  /** The statement's reads, plus those of the entry that it displaced, which keeps a frequent newcomer from being displaced in turn. */
  weight: number
}

/** Counts where reads ran, and which statements keep them on the primary. */
export class ReadCounts {
  readonly onPrimary: Partial<Record<ReadReason, number>> = {}
  onReplicas = 0
  total = 0
  private movable = 0
  private readonly tracked = new Map<string, Tracked>()
  private readonly redacted = new WeakMap<object, string>()

  countOnReplica(): void {
    this.total++
    this.onReplicas++
  }

  countOnPrimary(reason: ReadReason, statement: { readonly text: string }, cause: string): void {
    this.total++
    this.onPrimary[reason] = (this.onPrimary[reason] ?? 0) + 1
    if (reason === 'offload') this.movable++
    else this.track(reason, statement, cause)
  }

  report(): OffloadReport {
    const { total } = this
    const share = (reads: number): number => (total === 0 ? 0 : Math.round((reads / total) * 1000) / 1000)
    const counted = [
      { server: 'replica', reason: 'read', reads: this.onReplicas } as const,
      ...Object.entries(this.onPrimary).map(
        ([reason, reads]) => ({ server: 'primary', reason: reason as ReadReason, reads }) as const,
      ),
    ]
    const mostFirst = (left: { reads: number }, right: { reads: number }): number => right.reads - left.reads
    return {
      reads: total,
      offloaded: share(this.onReplicas),
      potential: share(this.onReplicas + this.movable),
      outcomes: counted
        .filter(({ reads }) => reads > 0)
        .sort(mostFirst)
        .map((each) => ({ ...each, share: share(each.reads) })),
      statements: [...this.tracked.values()]
        .sort(mostFirst)
        .slice(0, MAX_SHOWN)
        .map(({ statement, reads, reason, cause }) => ({ statement, reads, reason, cause, cure: CURES[reason] })),
    }
  }

  private track(reason: ReadReason, source: { readonly text: string }, cause: string): void {
    const statement = this.redacted.get(source) ?? redact(source.text)
    this.redacted.set(source, statement)
    const key = `${reason} ${statement}`
    const entry = this.tracked.get(key) ?? { statement, reason, cause, reads: 0, weight: this.makeRoom() }
    this.tracked.set(key, entry)
    entry.cause = cause
    entry.reads++
    entry.weight++
  }

  /** Returns the weight of the entry that had to go, if any did. */
  private makeRoom(): number {
    if (this.tracked.size < MAX_TRACKED) return 0
    const [key, { weight }] = [...this.tracked].reduce((least, each) =>
      each[1].weight < least[1].weight ? each : least,
    )
    this.tracked.delete(key)
    return weight
  }
}
