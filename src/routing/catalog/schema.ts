import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import { ignore } from '../../base/errors.js'
import { clearTimeout, later, now } from '../../base/time.js'
import { keyOf, type Name } from '../../sql/facts.js'
import type { Definitions, FunctionDefinition, Implicit, RelationDefinition } from './definitions.js'

/** How soon DDL from other clients is noticed. */
const REFRESH_INTERVAL = 5000
/** Definitions are not believed for longer, as after the process was frozen. */
const MAX_AGE = 2 * REFRESH_INTERVAL
/** A name that no statement has used for this long is forgotten rather than refreshed. */
const MAX_IDLE = 300_000
/** A look-up that failed is not tried again sooner. */
const RETRY_DELAY = 1000
const MAX_NAMES = 10_000
const BATCH_SIZE = 200

/** Null where the primary did not answer. */
export type DefinitionReader = (relations: Name[], functions: Name[]) => Promise<Definitions | null>

interface Serials {
  readonly values: ReadonlyMap<string, number>
  /** When the answer arrived. */
  readonly at: number
}

interface Known {
  readonly name: Name
  definition: RelationDefinition | FunctionDefinition | null
  /** The latest reading and the one before, newest first. */
  serials: readonly Serials[]
  usedAt: number
}

/** The definitions of the relations and functions that statements have used. Undefined means that one has to be looked up. */
export class Schema {
  /** Changes when what was worked out from the definitions must be worked out again. */
  epoch = 0
  /** Counts the answers, after each of which less may be lacking. */
  lookups = 0
  implicit: Implicit | undefined
  /** Called when a definition has turned out to be outdated. */
  onOutdated: () => void = ignore
  private readonly known = new LRUCache<string, Known>({ max: MAX_NAMES })
  /** When the oldest look-up that is believed, or on its way, was started. */
  private oldestAt = Number.POSITIVE_INFINITY
  private failedAt = Number.NEGATIVE_INFINITY
  /** Changes when everything is forgotten, which also voids the answers that are on their way. */
  private generation = 0
  private batch: { names: Map<string, Name>; done: Promise<void> } | null = null
  private lastRead: Promise<void> = Promise.resolve()
  private timer: NodeJS.Timeout | null = null

  constructor(private readonly reader: DefinitionReader) {}

  get isUnavailable(): boolean {
    return now() - this.failedAt < RETRY_DELAY
  }

  relation(name: Name): RelationDefinition | null | undefined {
    return this.use(name) as RelationDefinition | null | undefined
  }

  function(name: Name): FunctionDefinition | undefined {
    return this.use(name) as FunctionDefinition | undefined
  }

  /** A number that a serial column's default exceeds, in a statement that was sent at a time. */
  serialFloor(table: Name, column: string, sentAt: number): number | undefined {
    return this.known
      .peek(keyOf(table))
      ?.serials.find(({ at }) => at < sentAt)
      ?.values.get(column)
  }

  /** Names asked for while a look-up runs share the next one. Never rejects. */
  learn(names: readonly Name[]): Promise<void> {
    if (this.batch === null) {
      const wanted = new Map<string, Name>()
      const done = this.inTurn(async () => {
        this.batch = null
        const missing = [...wanted].flatMap(([key, name]) => (this.known.has(key) ? [] : [name]))
        if (!this.isUnavailable && (missing.length > 0 || !this.implicit)) await this.read(missing)
        else this.lookups++
      })
      this.batch = { names: wanted, done }
    }
    for (const name of names) this.batch.names.set(keyOf(name), name)
    return this.batch.done
  }

  /** Forgets everything, unless all of it was looked up after a time. */
  forgetIfOlderThan(time: number): void {
    if (this.oldestAt <= time) this.forget()
  }

  forgetIfExpired(): void {
    this.forgetIfOlderThan(now() - MAX_AGE)
  }

  forget(): void {
    if (this.known.size > 0) this.known.clear()
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
    this.implicit = undefined
    this.oldestAt = Number.POSITIVE_INFINITY
    this.failedAt = Number.NEGATIVE_INFINITY
    this.generation++
    this.epoch++
  }

  private use(name: Name): Known['definition'] | undefined {
    const known = this.known.get(keyOf(name))
    if (known) known.usedAt = now()
    return known?.definition
  }

  private inTurn(task: () => Promise<void>): Promise<void> {
    this.lastRead = this.lastRead.then(task)
    return this.lastRead
  }

  /** Returns whether it has learned them all. */
  private async read(names: readonly Name[]): Promise<boolean> {
    const { generation } = this
    this.oldestAt = Math.min(this.oldestAt, now())
    for (let start = 0; start === 0 || start < names.length; start += BATCH_SIZE) {
      const batch = names.slice(start, start + BATCH_SIZE)
      const relations = batch.filter(({ kind }) => kind === 'relation')
      const functions = batch.filter(({ kind }) => kind !== 'relation')
      const found = await this.reader(relations, functions).catch(() => null)
      if (generation !== this.generation) return false
      if (found === null) {
        this.forget()
        this.failedAt = now()
        return false
      }
      if (this.implicit && !isDeepStrictEqual(this.implicit, found.implicit)) this.noteOutdated()
      this.implicit = found.implicit
      this.lookups++
      for (const [id, name] of relations.entries()) this.keep(name, found.relations[id] ?? null, found.serials[id])
      for (const [id, name] of functions.entries()) this.keep(name, found.functions[id] ?? null)
    }
    this.timer ??= later(REFRESH_INTERVAL, () => void this.inTurn(() => this.refresh()))
    return true
  }

  private keep(name: Name, definition: Known['definition'], values?: ReadonlyMap<string, number>): void {
    const serials = values ? [{ values, at: now() }] : []
    const known = this.known.peek(keyOf(name))
    if (!known) return void this.known.set(keyOf(name), { name, definition, serials, usedAt: now() })
    const [before] = known.serials
    const hasGoneBack = [...(before?.values ?? [])].some(([column, last]) => !((values?.get(column) ?? -1) >= last))
    const isOutdated = hasGoneBack || !isDeepStrictEqual(known.definition, definition)
    Object.assign(known, { definition, serials: before && !isOutdated ? [...serials, before] : serials })
    if (isOutdated) this.noteOutdated()
  }

  private noteOutdated(): void {
    this.epoch++
    this.onOutdated()
  }

  private async refresh(): Promise<void> {
    const startedAt = now()
    this.timer = null
    for (const [key, { usedAt }] of [...this.known.entries()]) if (startedAt - usedAt > MAX_IDLE) this.known.delete(key)
    if (this.known.size === 0) return this.forget()
    if (await this.read([...this.known.values()].map(({ name }) => name))) this.oldestAt = startedAt
    // Whatever is still in use asks for its names again.
    this.epoch++
  }
}
