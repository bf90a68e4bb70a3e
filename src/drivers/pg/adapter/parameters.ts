import type pg from 'pg'
import type { BoundStatement, Parameters, ReturnedKeys, SentValue } from '../../../base/driver/parameters.js'
import type { TextRow } from '../../../base/driver/port.js'
import { prepareValue } from './internals.js'

/** int8, int2, int4 and uuid. */
const KEY_TYPES = new Set([20, 21, 23, 2950])
/** Of a query that returns more, no rows are kept. */
const MAX_RETURNED = 1000

const isScalar = (value: unknown): boolean => value === null || typeof value !== 'object'

/** What holds a query's text and values. */
export interface Source {
  text?: unknown
  values?: unknown
  types?: unknown
}

/** A query's values, in the form in which pg sends them. */
export class PgParameters implements Parameters {
  /** The elements of those that were flat arrays. */
  private arrays: Map<number, SentValue> | null = null
  private isFixed = false
  /** The latest attempt's rows as the server printed them, which no parser of the user's has seen. */
  private rows: TextRow[] | null = null

  constructor(private readonly source: Source) {}

  get text(): string {
    return typeof this.source.text === 'string' ? this.source.text : ''
  }

  /**
   * Turns the values into what is sent, and throws where pg would. pg binds at once on a free client, so its callers
   * may reuse the array and what is in it.
   */
  fix(): void {
    const { source } = this
    if (Array.isArray(source.values)) source.values = source.values.map(this.prepare, this)
    this.isFixed = true
  }

  given(position: number): unknown {
    const { values } = this.source
    return Array.isArray(values) ? values[position - 1] : undefined
  }

  /** `fix` has done it. */
  pin(): void {}

  onAttempt(): void {
    this.rows = []
  }

  onRow(row: TextRow): void {
    if (this.rows !== null && this.rows.push(row) > MAX_RETURNED) this.rows = null
  }

  bound(): readonly BoundStatement[] | null {
    const { text, source } = this
    // An array in `types` gives the parameters types of the caller's choosing.
    if (!this.isFixed || !text || Array.isArray(source.types)) return null
    return [new BoundValues(text, Array.isArray(source.values) ? source.values : [], this.arrays)]
  }

  returned(result: unknown, limit: number): ReturnedKeys | null {
    const { rows } = this
    const { fields, rowCount } = (result ?? {}) as Partial<pg.QueryResult>
    if (!rows || !fields?.length || rows.length !== rowCount || rows.length > limit) return null
    const columns = new Map<number, (string | null)[]>()
    for (const [index, { tableID, columnID, dataTypeID, format }] of fields.entries()) {
      if (tableID === 0 || !KEY_TYPES.has(dataTypeID)) continue
      if (format !== 'text') return null
      columns.set(columnID, [...(columns.get(columnID) ?? []), ...rows.map((row) => row[index] ?? null)])
    }
    return columns
  }

  private prepare(value: unknown, index: number): unknown {
    if (Array.isArray(value) && value.every(isScalar)) {
      this.arrays ??= new Map()
      this.arrays.set(index + 1, Array.from(value, prepareValue) as (string | null)[])
    }
    return prepareValue(value)
  }
}

/** It outlives its query, and so must not refer to it: the result and the caller's closures would be kept too. */
class BoundValues implements BoundStatement {
  constructor(
    readonly text: string,
    private readonly values: readonly unknown[],
    private readonly arrays: ReadonlyMap<number, SentValue> | null,
  ) {}

  valueAt(position: number): SentValue | undefined {
    const value = this.values[position - 1]
    return this.arrays?.get(position) ?? (typeof value === 'string' || value === null ? value : undefined)
  }
}
