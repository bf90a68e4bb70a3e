import { Buffer } from 'node:buffer'
import type { BoundStatement, KeyType, Parameters, ReturnedKeys, SentValue } from '../../base/driver/parameters.js'
import { type DriverClasses, installationOf } from './installation.js'
import type { Query, Settings } from './internals.js'
import { hasStockSerializers, isKeyType, mayBeKeyType, returnedKeys, textOf } from './key-types.js'
import { parameterOf, renderVersion3 } from './text.js'

/** What version 3 leaves on a query that it has sent, with each parameter replaced by its text. */
interface SentInVersion3 {
  readonly string?: string
  readonly parameters?: readonly unknown[]
  readonly statement?: { readonly types: readonly number[] } | null
}

interface Built {
  readonly text: string
  readonly values: unknown[]
  readonly oids: readonly number[]
}

export class PostgresJsParameters implements Parameters {
  constructor(
    private readonly query: Query,
    private readonly settings: Settings,
    /** The object that was last handed to the driver, if any was. */
    private readonly attempt: Query | null = null,
  ) {}

  given(position: number): unknown {
    return parameterOf(this.query, this.settings, position)
  }

  pin(): void {
    // Version 3 keeps the text of what it sent, and version 4 the values, of which only an array can change.
    if (!this.query.build) return
    try {
      const classes = installationOf(this.settings)
      for (const part of this.query.parts ?? [this.query])
        if (part.args.some((arg) => mayHoldList(arg, classes))) buildPinned(part)
    } catch {
      // The driver builds it again, and rejects it with the same error.
    }
  }

  bound(): readonly BoundStatement[] | null {
    try {
      if (!this.query.build) return this.attempt ? sentByVersion3(this.attempt) : this.pinVersion3()
      const query = this.attempt ?? this.query
      return (query.parts ?? [query]).map((part) => {
        const { text, values, oids } = this.attempt ? build(part) : buildPinned(part)
        // A pool that has looked up a type by its name may give a parameter another type than this build did.
        const isOpen = !this.attempt && part.args.some(isHelper) && hasNamedTypes(this.settings)
        return new Values(text, isOpen ? [] : values, oids, this.settings)
      })
    } catch {
      return null
    }
  }

  returned(result: unknown, limit: number): ReturnedKeys | null {
    return returnedKeys(result, limit, this.query, this.settings)
  }

  /** Version 3 reads the arguments only once a connection has the query. */
  private pinVersion3(): BoundStatement[] {
    const { query, settings } = this
    query.args = query.args.map((arg) => copyOfArgument(arg, installationOf(settings)))
    const [values, oids]: [unknown[], number[]] = [[], []]
    if (!query.tagged) return [new Values(String(query.strings[0]), query.args, oids, settings)]
    return [new Values(renderVersion3(query, values, oids, settings), values, oids, settings)]
  }
}

const isHelper = (arg: unknown): boolean => typeof arg === 'object' && arg !== null && !isPinnedList(arg)

const mayHoldList = (arg: unknown, { Builder }: DriverClasses): boolean =>
  typeof arg === 'object' && arg !== null && !(arg instanceof Date || arg instanceof Builder)

const hasNamedTypes = ({ types }: Settings): boolean => Object.values(types).some(({ to }) => typeof to === 'string')

const build = (query: Query): Built => query.build?.() as Built

function buildPinned(query: Query): Built {
  const built = build(query)
  const { values } = built
  for (let at = 0; at < values.length; at++)
    if (Array.isArray(values[at])) values[at] = copyOfList(values[at] as unknown[])
  return built
}

function sentByVersion3(attempt: Query): BoundStatement[] | null {
  const { string, parameters, statement } = attempt as SentInVersion3
  return string === undefined || !statement ? null : [new Values(string, parameters ?? [], statement.types, null)]
}

/** A longer value is taken for no key. */
const MAX_KEY_LENGTH = 256

/** The characters that one statement's values may take in all. A list of 1000 uuids fits. */
const MAX_KEPT_LENGTH = 40_000

/**
 * A statement with copies of those of its values that could be keys. A write's footprint outlives the query, and must
 * keep none of the caller's objects or large strings alive.
 */
class Values implements BoundStatement {
  private readonly keys = new Map<number, { readonly oid: number | undefined; readonly value: SentValue }>()

  constructor(
    readonly text: string,
    values: readonly unknown[],
    oids: readonly number[],
    /** Null where the values have been serialized already. */
    private readonly settings: Settings | null,
  ) {
    let room = MAX_KEPT_LENGTH
    for (let index = 0; index < values.length && room > 0; index++) {
      const value = mayBeKeyType(oids[index]) ? this.sentValueOf(values[index]) : undefined
      if (value === undefined) continue
      const length = typeof value === 'string' ? value.length : (value?.join().length ?? 0)
      // Version 3 has already turned a list into one string.
      const isList = Array.isArray(value) || (settings === null && value?.[0] === '{')
      if (length > (isList ? room : MAX_KEY_LENGTH)) continue
      room -= length + 1
      this.keys.set(index + 1, {
        oid: oids[index],
        value: Array.isArray(value) ? value.map(detached) : detached(value as string | null),
      })
    }
  }

  valueAt(position: number, type: KeyType): SentValue | undefined {
    const key = this.keys.get(position)
    if (key === undefined || (key.oid && !isKeyType(key.oid, type))) return undefined
    return this.settings === null || hasStockSerializers(this.settings, type) ? key.value : undefined
  }

  private sentValueOf(value: unknown): SentValue | undefined {
    if (this.settings === null) return typeof value === 'string' || value === null ? value : undefined
    if (!isPinnedList(value)) return textOf(value)
    // Without the array types, version 3 would join the elements with commas.
    if (!this.settings.fetch_types) return undefined
    const elements = value.map(textOf)
    return elements.includes(undefined) ? undefined : (elements as (string | null)[])
  }
}

/** V8 keeps the whole of a string alive for as long as any slice of it that has 13 characters or more. */
const detached = (text: string | null): string | null =>
  text && text.length >= 13 ? Buffer.from(text).toString() : text

/** A longer list gives no keys, so it is not worth copying. */
const MAX_LIST_LENGTH = 1000

/** Our copies of callers' lists. What is sent must be what routing saw, even if the caller changes its list meanwhile. */
const pinned = new WeakSet<object>()

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null

const isPinnedList = (value: unknown): value is readonly unknown[] => Array.isArray(value) && pinned.has(value)

/** A copy of a plain array of primitives. Any other array is returned unchanged. */
function copyOfList(list: unknown[]): unknown[] {
  const isPlain = Object.getPrototypeOf(list) === Array.prototype && list.length <= MAX_LIST_LENGTH
  if (pinned.has(list) || !isPlain || !list.every(isPrimitive)) return list
  const copy = [...list]
  pinned.add(copy)
  return copy
}

/** Copies an argument as deeply as version 3 reads it to build the text: into fragments, and into a helper's rows. */
function copyOfArgument(arg: unknown, classes: DriverClasses): unknown {
  const { Query, Builder } = classes
  const copyAll = (args: readonly unknown[]): unknown[] => args.map((each) => copyOfArgument(each, classes))
  const like = (changes: object): unknown => Object.assign(Object.create(Object.getPrototypeOf(arg)), arg, changes)
  if (arg instanceof Query) return like({ args: copyAll(arg.args) })
  if (arg instanceof Builder)
    return like({ first: copyOfRows((arg as unknown as { first: unknown }).first, 2, classes) })
  if (!Array.isArray(arg)) return arg
  return arg[0] instanceof Query ? copyAll(arg) : copyOfList(arg)
}

/** Throws for a row of the user's own class, whose getters may answer differently next time. */
function copyOfRows(rows: unknown, depth: number, classes: DriverClasses): unknown {
  const { Query, Identifier } = classes
  if (isPrimitive(rows) || depth === 0 || rows instanceof Query || rows instanceof Identifier)
    return copyOfArgument(rows, classes)
  if (Array.isArray(rows)) return Array.from(rows, (row) => copyOfRows(row, depth - 1, classes))
  if (depth === 1) return rows
  if (Object.getPrototypeOf(rows) !== Object.prototype) throw new TypeError('the row cannot be copied')
  return Object.fromEntries(Object.entries(rows as object).map(([key, value]) => [key, copyOfArgument(value, classes)]))
}
