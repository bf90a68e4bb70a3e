import type pg from 'pg'
import type { BoundStatement, Parameters, ReturnedKeys, SentValue } from '../../../base/driver/parameters.js'
import type { TextRow } from '../../../base/driver/port.js'
import type { ValueMapper } from './internals.js'

/** int8, int2, int4 and uuid. */
const KEY_TYPES = new Set([20, 21, 23, 2950])
/** Of a query that returns more rows, none is kept. */
const MAX_RETURNED = 1000
/** A longer value, or an array that is longer as text, is not taken for a key. The write log would keep it alive. */
const MAX_KEY_LENGTH = 1024
const MAX_ARRAY_LENGTH = 65_536

const isScalar = (value: unknown): boolean => value === null || typeof value !== 'object'

/** What holds a query's text and values. */
export interface Source {
  name?: string | undefined
  text?: unknown
  values?: unknown
  types?: unknown
  /** The size of a batch, for a result that the server sends in several. */
  rows?: unknown
  query_timeout?: number | undefined
}

/** A query's values, and the rows of its latest attempt. */
export class PgParameters implements Parameters {
  /** The elements of the values that were flat arrays, by index. */
  private arrays: Map<number, SentValue> | null = null
  private isFixed = false
  /** As the server printed them, so no parser of the user's has changed them. */
  private rows: TextRow[] | null = null

  constructor(private readonly source: Source) {}

  get text(): string {
    return typeof this.source.text === 'string' ? this.source.text : ''
  }

  /**
   * Turns objects into what is sent, and throws where pg would. pg binds at once on a free client, so its callers may
   * go on to change the array and what is in it.
   */
  fix(toSent: ValueMapper): void {
    const { source } = this
    this.isFixed = true
    if (!Array.isArray(source.values)) return
    source.values = source.values.map((value, index) => {
      if (isScalar(value)) return value
      const sent = toSent(value)
      if (Array.isArray(value) && (sent as string).length <= MAX_ARRAY_LENGTH && value.every(isScalar)) {
        this.arrays ??= new Map()
        this.arrays.set(index, Array.from(value, textOf))
      }
      return sent
    })
  }

  given(position: number): unknown {
    const { values } = this.source
    return Array.isArray(values) ? values[position - 1] : undefined
  }

  /** `fix` has done what is needed. */
  pin(): void {}

  /** A result that comes in batches has the row count of the last one, so nothing can be told from it. */
  onAttempt(): void {
    this.rows = this.source.rows ? null : []
  }

  onRow(row: TextRow): void {
    if (this.rows !== null && this.rows.push(row) > MAX_RETURNED) this.rows = null
  }

  bound(): readonly BoundStatement[] | null {
    const { text, source } = this
    // An array in `types` gives the parameters types of the caller's choosing.
    if (!this.isFixed || !text || Array.isArray(source.types)) return null
    const values: unknown[] = Array.isArray(source.values) ? source.values : []
    const keys = values.map((value, index) => this.arrays?.get(index) ?? keyOf(value))
    return [new BoundKeys(text, keys)]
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
}

function textOf(scalar: unknown): string | null {
  return scalar === null || scalar === undefined ? null : String(scalar)
}

function keyOf(value: unknown): SentValue | undefined {
  const text = isScalar(value) ? textOf(value) : undefined
  return text && text.length > MAX_KEY_LENGTH ? undefined : text
}

/** Outlives its query, and so must not refer to it: the result and the caller's closures would be kept too. */
class BoundKeys implements BoundStatement {
  constructor(
    readonly text: string,
    private readonly keys: readonly (SentValue | undefined)[],
  ) {}

  valueAt(position: number): SentValue | undefined {
    return this.keys[position - 1]
  }
}
