import { LRUCache } from 'lru-cache'
import { isConnectionLoss, isFull, isServerError } from '../../base/driver/faults.js'
import { ignore, summarize } from '../../base/errors.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { later } from '../../base/time.js'
import { keyOf, type Name } from '../../sql/facts.js'
import { judgeName } from '../objects.js'
import type { Overrides } from '../overrides.js'
import { toPrimary, type Verdict } from '../verdict.js'
import { lookUp } from './lookup.js'
import { readDefinitions } from './read-definitions.js'
import type { CatalogReader } from './reader.js'
import { Schema } from './schema.js'

/** How soon DDL from other clients is noticed. */
const REFRESH_INTERVAL = 5000
/** A name that no statement has used for this long is forgotten rather than refreshed. */
const UNUSED_REFRESHES = 60
const MAX_NAMES = 10_000
const BATCH_SIZE = 500

export const UNAVAILABLE = toPrimary('catalog-unavailable', 'the catalog could not be read')

interface Known {
  readonly name: Name
  objection: Verdict | null
  usedAtRefresh: number
}

/** What the catalog says of the names that statements have used. */
export class Catalog {
  /** Changes when a verdict that rests on this knowledge must be worked out again. */
  epoch = 0
  /** What footprints need to know of the same objects. It shares this connection, and is forgotten with the rest. */
  readonly schema = new Schema((relations, functions) =>
    this.whenFree(() => this.reader.read((control) => readDefinitions(control, relations, functions))),
  )
  private readonly known = new LRUCache<string, Known>({ max: MAX_NAMES })
  /** Changes when everything is forgotten, which also voids the answers that are on their way. */
  private generation = 0
  private refreshes = 0
  private batch: { names: Map<string, Name>; done: Promise<void> } | null = null
  private lastRead: Promise<unknown> = Promise.resolve()
  private timer: NodeJS.Timeout | null = null

  constructor(
    private readonly reader: CatalogReader,
    private readonly overrides: Overrides,
    private readonly telemetry: Telemetry,
  ) {}

  /** Null for no objection, and undefined for a name that has to be looked up. */
  objectionTo(name: Name): Verdict | null | undefined {
    const overridden = this.overrides(name)
    // A function in `write_functions` is still looked up, in case it changes the session.
    if (overridden === null || (overridden && name.kind === 'relation')) return overridden
    const known = this.known.get(keyOf(name))
    if (known) known.usedAtRefresh = this.refreshes
    return known?.objection
  }

  /** Names asked for while a look-up runs share the next one. Never rejects. */
  learn(names: readonly Name[]): Promise<void> {
    if (this.batch === null) {
      const wanted = new Map<string, Name>()
      const done = this.inTurn(() => {
        this.batch = null
        return [...wanted].flatMap(([key, name]) => (this.known.has(key) ? [] : [name]))
      })
      this.batch = { names: wanted, done }
    }
    for (const name of names) this.batch.names.set(keyOf(name), name)
    return this.batch.done
  }

  forget(): void {
    if (this.known.size > 0) this.known.clear()
    this.schema.forget()
    this.generation++
    this.epoch++
  }

  /** Knowledge is not kept while it cannot be refreshed. */
  suspend(): void {
    this.forget()
    if (this.timer) clearTimeout(this.timer)
    this.timer = null
  }

  private whenFree<T>(task: () => Promise<T>): Promise<T> {
    const result = this.lastRead.then(task)
    this.lastRead = result.catch(ignore)
    return result
  }

  private inTurn(select: () => Name[]): Promise<void> {
    return this.whenFree(async () => {
      const names = select()
      for (let start = 0; start < names.length; start += BATCH_SIZE)
        await this.read(names.slice(start, start + BATCH_SIZE))
    })
  }

  private async read(names: readonly Name[]): Promise<void> {
    const { generation } = this
    let objections: (Verdict | null)[]
    try {
      const found = await this.reader.read((control) => lookUp(control, names))
      if (found === null) return
      objections = names.map((name, index) => judgeName(name, found[index] ?? [], this.overrides))
    } catch (error) {
      // The query itself is about to meet the same fault, unless the server only lacks one more connection.
      if (!isServerError(error) || (isConnectionLoss(error) && !isFull(error))) return
      const message = `the catalog cannot be read (${summarize(error)}), so reads that name a table or a function stay on the primary. The role needs the right to read pg_catalog, and a connection that is not busy.`
      this.telemetry.warnOnce('catalog', message)
      objections = names.map(() => UNAVAILABLE)
    }
    if (generation !== this.generation) return
    for (const [index, name] of names.entries()) {
      const objection = objections[index] ?? null
      const known = this.known.peek(keyOf(name))
      if (known) known.objection = objection
      else this.known.set(keyOf(name), { name, objection, usedAtRefresh: this.refreshes })
    }
    this.timer ??= later(REFRESH_INTERVAL, () => void this.refresh())
  }

  private async refresh(): Promise<void> {
    const { timer } = this
    await this.inTurn(() => {
      const oldest = ++this.refreshes - UNUSED_REFRESHES
      for (const [key, { usedAtRefresh }] of [...this.known.entries()])
        if (usedAtRefresh < oldest) this.known.delete(key)
      return [...this.known.values()].map(({ name }) => name)
    })
    this.epoch++
    if (this.timer === timer)
      this.timer = this.known.size > 0 ? later(REFRESH_INTERVAL, () => void this.refresh()) : null
  }
}
