import type { BoundStatement, KeyType, Parameters, ReturnedKeys, SentValue } from '../../base/driver/parameters.js'
import { type DriverClasses, installationOf } from './installation.js'
import type { Query, Settings } from './internals.js'
import { hasStockSerializers, isKeyType, returnedKeys, textOf } from './key-types.js'
import { copyOfArgument, copyOfList, isPinnedList } from './pinning.js'
import { parameterOf, renderVersion3 } from './text.js'

/** What version 3 leaves on a query that it has sent. It has replaced each parameter with its text. */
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

class Values implements BoundStatement {
  constructor(
    readonly text: string,
    private readonly values: readonly unknown[],
    private readonly oids: readonly number[],
    /** Null where the values have been serialized already. */
    private readonly settings: Settings | null,
  ) {}

  valueAt(position: number, type: KeyType): SentValue | undefined {
    const [value, oid] = [this.values[position - 1], this.oids[position - 1]]
    if (oid && !isKeyType(oid, type)) return undefined
    const { settings } = this
    if (settings === null) return typeof value === 'string' || value === null ? value : undefined
    if (!hasStockSerializers(settings, type)) return undefined

    if (!isPinnedList(value)) return textOf(value)
    // Version 3 would then join the elements with commas.
    if (!settings.fetch_types) return undefined
    const elements = value.map(textOf)
    return elements.includes(undefined) ? undefined : (elements as (string | null)[])
  }
}
