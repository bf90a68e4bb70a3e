import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import { isConnectionLoss, isFull, isServerError } from '../../base/driver/faults.js'
import type { ControlConnection } from '../../base/driver/port.js'
import { ignore, summarize } from '../../base/errors.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { clearTimeout, jitteredBackoff, later, NEVER, now } from '../../base/time.js'
import { distinctNames, keyOf, type Name } from '../../sql/name.js'
import { judgeName, namesBehind } from '../objects.js'
import type { Overrides } from '../overrides.js'
import { toPrimary, type Verdict } from '../verdict.js'
import type { FunctionDefinition, Implicit, RelationDefinition } from './definitions.js'
import { lookUp } from './lookup.js'
import { readDefinitions } from './read-definitions.js'
import type { CatalogReader, Purpose } from './reader.js'
import { SequenceFloors } from './sequence-floors.js'
import { IMPLICIT_NAME, joinStamps, readStamps, type Stamp } from './stamps.js'

/** How often the catalog is checked for other clients' DDL. */
const CHECK_INTERVAL = 5000
/** Past this many tables behind the names in use, the interval grows with their number, up to a limit. */
const TABLES_PER_INTERVAL = 2500
const MAX_CHECK_INTERVAL = 60_000
/** A name that no statement has used for this long is forgotten. */
const MAX_IDLE = 300_000
/** Cached verdicts and plans do not touch their names, so they are made to ask again this often. */
const USAGE_INTERVAL = 60_000
/** Definitions that could not be read are not asked for again sooner. */
const RETRY_DELAY = 500
/** The definitions of more tables than this are read on a replica where one is current. */
const MAX_TABLES_ON_PRIMARY = 100
const MAX_BYTES = 20 * 1024 * 1024
const ENTRY_BYTES = 1000
/** The most names in one query. Definitions cost the most, and a read's look-up may have to wait behind them. */
const BATCH_SIZE = { routing: 200, definitions: 20, check: 200 }

export const UNAVAILABLE = toPrimary('catalog-unavailable', 'the catalog could not be read')

/** `routing` is whether a name keeps a read on the primary. `definitions` is what tells which tables a statement uses. */
type Topic = 'routing' | 'definitions'

interface Answer {
  readonly value: unknown
  /** The names whose catalog rows the value was worked out from. */
  readonly watched: readonly Name[]
  /** The stamps of those names from before the value was read. Null where those were not asked for. */
  stamp: string | null
}

interface Entry extends Answer {
  readonly topic: Topic
  readonly name: Name
  /** When the latest question was sent that showed the value to be current. */
  verifiedAt: number
  usedAt: number
}

const entryKey = (topic: Topic, name: Name): string => `${topic}\0${keyOf(name)}`

/**
 * What PostgreSQL's catalog says of the names that statements have used. A name is looked up once. After that a cheap
 * check, on a replica where one is current, compares stamps, and only a name whose stamp has changed is read again.
 */
export class Catalog {
  /** Changes when verdicts and plans must be worked out again. */
  epoch = 0
  /** Counts the look-ups that have ended, after each of which less may be missing. */
  lookups = 0
  isClosed = false
  /** Called when a definition that was in use has turned out to be outdated. */
  onOutdated: () => void = ignore
  readonly sequences: SequenceFloors

  private readonly entries = new LRUCache<string, Entry>({
    maxSize: MAX_BYTES,
    sizeCalculation: sizeOf,
    dispose: (_entry, _key, reason) => void (reason === 'evict' && this.epoch++),
  })
  /** Changes when everything is forgotten, which also voids the answers that are on their way. */
  private generation = 0
  /** A definition that was last verified by this time must be verified again before it is used. */
  private doubtedAt = NEVER
  private checkedAt = now()
  private usageMarkedAt = now()
  private interval = CHECK_INTERVAL
  private failure: { readonly at: number; readonly isRefusal: boolean } | null = null
  private readonly batches = new Map<Topic, { names: Map<string, Name>; done: Promise<void> }>()
  private lastTurn: Promise<unknown> = Promise.resolve()
  private timer: NodeJS.Timeout | null = null

  constructor(
    private readonly reader: Pick<CatalogReader, 'read' | 'noteDdl'>,
    private readonly overrides: Overrides,
    private readonly telemetry: Pick<Telemetry, 'warnOnce'>,
  ) {
    this.sequences = new SequenceFloors({ read: (...question) => this.ask(...question) }, () => this.onOutdated())
  }

  /** Why a statement with this name needs the primary. `unknown` means that the name has to be looked up. */
  whyNotReplica(name: Name): Verdict | 'no-reason' | 'unknown' {
    const overridden = this.overrides(name)
    // A function in `write_functions` is still looked up, in case it changes the session.
    const isSettled = overridden === null || (overridden && name.kind === 'relation')
    const verdict = isSettled ? overridden : this.use<Verdict | null>('routing', name)
    return verdict === undefined ? 'unknown' : (verdict ?? 'no-reason')
  }

  /** Null for a name that is not in the catalog. Here and below, undefined means that the name has to be looked up. */
  relation(name: Name): RelationDefinition | null | undefined {
    return this.use('definitions', name)
  }

  function(name: Name): FunctionDefinition | undefined {
    return this.use('definitions', name)
  }

  get implicit(): Implicit | undefined {
    return this.use('definitions', IMPLICIT_NAME)
  }

  /** Why definitions could not be read a moment ago. `unreachable` passes with an outage. `refused` lasts, as when the role may not read pg_catalog. */
  get definitionsFailure(): 'unreachable' | 'refused' | null {
    if (this.failure === null || now() - this.failure.at > RETRY_DELAY) return null
    return this.failure.isRefusal ? 'refused' : 'unreachable'
  }

  /** Names asked for while a look-up runs share the next one. Never rejects. */
  learn(names: readonly Name[], topic: Topic = 'routing'): Promise<void> {
    let batch = this.batches.get(topic)
    if (!batch) {
      const wanted = new Map<string, Name>()
      const done = this.lastTurn.then(() => {
        this.batches.delete(topic)
        const missing = [...wanted.values()].filter((name) => this.use(topic, name) === undefined)
        return this.read(topic, missing)
      })
      batch = { names: wanted, done }
      this.batches.set(topic, batch)
    }
    for (const name of topic === 'routing' ? names : [IMPLICIT_NAME, ...names]) batch.names.set(keyOf(name), name)
    return batch.done
  }

  /** Call after this client's own DDL. */
  forget(): void {
    this.reader.noteDdl()
    this.clear()
  }

  /** Call where DDL may have ended by a time. Definitions are kept, but each is verified before its next use. */
  doubt(time: number, tick?: number): void {
    if (tick !== undefined) this.reader.noteDdl(tick)
    if (time <= this.doubtedAt) return
    this.doubtedAt = time
    this.sequences.distrust()
    this.epoch++
  }

  /** Call before relying on definitions. Checks stop while the process is frozen, or while no node answers. */
  doubtIfOverdue(): void {
    const time = now()
    if (time - Math.max(this.checkedAt, this.doubtedAt) > 2 * this.interval + CHECK_INTERVAL) this.doubt(time)
  }

  /** Call when a node has come or gone: a look-up that failed may now succeed. */
  noteClusterChange(): void {
    if (this.failure?.isRefusal === false) this.failure = null
  }

  /** Call when the control connections close: knowledge is not kept while it cannot be checked. */
  suspend(): void {
    this.clear()
  }

  close(): void {
    this.isClosed = true
    this.clear()
  }

  private clear(): void {
    if (this.entries.size > 0) this.entries.clear()
    if (this.timer) clearTimeout(this.timer)
    this.sequences.clear()
    this.timer = null
    this.failure = null
    this.generation++
    this.epoch++
  }

  private use<T>(topic: Topic, name: Name): T | undefined {
    const entry = this.entries.get(entryKey(topic, name))
    if (!entry) return undefined
    entry.usedAt = now()
    return topic === 'definitions' && entry.verifiedAt <= this.doubtedAt ? undefined : (entry.value as T)
  }

  private async ask<T>(purpose: Purpose, send: (control: ControlConnection) => Promise<T>): Promise<T | null> {
    return this.isClosed ? null : this.reader.read(purpose, send)
  }

  /** Each batch takes a turn of its own, so that a read's look-up can come between two of them. */
  private async read(topic: Topic, names: readonly Name[]): Promise<void> {
    const { generation } = this
    for (const batch of inBatches(names, BATCH_SIZE[topic])) {
      const turn = this.lastTurn.then(() => (generation === this.generation ? this.readBatch(topic, batch) : undefined))
      this.lastTurn = turn
      await turn
    }
  }

  private async readBatch(topic: Topic, names: readonly Name[]): Promise<void> {
    if (topic === 'definitions' && this.definitionsFailure !== null) return
    const { generation } = this
    const askedAt = now()
    let answers: Answer[] | null = null
    let isRefusal = false
    try {
      answers = await this.ask(topic, (control) =>
        topic === 'routing' ? this.askRouting(control, names) : this.askDefinitions(control, names),
      )
    } catch (error) {
      // The query itself is about to meet the same fault, unless the server only lacks one more connection.
      isRefusal = isServerError(error) && (!isConnectionLoss(error) || isFull(error))
      if (isRefusal && topic === 'routing') {
        const message = `the catalog cannot be read (${summarize(error)}), so reads that name a table or a function stay on the primary. The role needs the right to read pg_catalog, and a connection that is not busy.`
        this.telemetry.warnOnce('catalog', message)
        answers = names.map((name) => ({ value: UNAVAILABLE, watched: [name], stamp: null }))
      }
    }
    if (generation !== this.generation) return
    this.lookups++
    if (answers !== null) this.keep(topic, names, answers, askedAt)
    else if (topic === 'definitions') this.failure = { at: now(), isRefusal }
  }

  /** A read waits for a new name, so its stamp is left to the first check. */
  private async askRouting(control: ControlConnection, names: readonly Name[]): Promise<Answer[]> {
    const watchedBefore = names.flatMap((name) => this.entries.peek(entryKey('routing', name))?.watched ?? [])
    const [stamps, found] = await Promise.all([
      readStamps(control, watchedBefore).catch(noStampsIfRefused),
      lookUp(control, names),
    ])
    return names.map((name, index) => {
      const objects = found[index] ?? []
      const watched = namesBehind(name, objects)
      return { value: judgeName(name, objects, this.overrides), watched, stamp: joinStamps(watched, stamps) }
    })
  }

  /** A name that is known already is read again only if its stamp has changed. */
  private async askDefinitions(control: ControlConnection, names: readonly Name[]): Promise<Answer[]> {
    const stamps = await readStamps(control, names)
    const known = names.map((name) => this.entries.peek(entryKey('definitions', name)))
    const changed = names.filter((name, index) => known[index]?.stamp !== joinStamps([name], stamps))
    const values = (await this.definitionsFromReplica(changed, stamps)) ?? (await readDefinitions(control, changed))
    return names.map((name, index) => ({
      value: changed.includes(name) ? values[changed.indexOf(name)] : known[index]?.value,
      watched: [name],
      stamp: joinStamps([name], stamps),
    }))
  }

  /** Spares the primary a costly look-up. Null unless a replica shows the same stamps, and so has the same definitions. */
  private async definitionsFromReplica(
    names: readonly Name[],
    stamps: ReadonlyMap<string, Stamp>,
  ): Promise<unknown[] | null> {
    const tables = names.reduce((sum, name) => sum + (stamps.get(keyOf(name))?.tables ?? 0), 0)
    if (tables <= MAX_TABLES_ON_PRIMARY) return null
    const answer = await this.ask('check', (control) =>
      Promise.all([readStamps(control, names), readDefinitions(control, names)]),
    ).catch(() => null)
    return answer && joinStamps(names, answer[0]) === joinStamps(names, stamps) ? answer[1] : null
  }

  private keep(topic: Topic, names: readonly Name[], answers: readonly Answer[], askedAt: number): void {
    const changed = new Set<string>()
    for (const [index, name] of names.entries()) {
      const key = entryKey(topic, name)
      const before = this.entries.peek(key)
      const { value, watched, stamp } = answers[index] as Answer
      const usedAt = before?.usedAt ?? now()
      this.entries.set(key, { topic, name, value, watched, stamp, verifiedAt: askedAt, usedAt })
      if (before && !isDeepStrictEqual(before.value, value)) changed.add(key)
    }
    if (changed.size > 0) this.epoch++
    if (changed.size > 0 && topic === 'definitions') {
      // A rename changes no catalog row of the objects whose definitions mention the old name.
      for (const [key, entry] of [...this.entries.entries()])
        if (entry.topic === topic && entry.verifiedAt < askedAt) this.entries.delete(key)
      this.sequences.clear()
      this.onOutdated()
    }
    if (this.timer !== null) return
    this.checkedAt = askedAt
    // Processes that start together, as after a deployment, would otherwise all check at the same instant for ever.
    this.scheduleCheck(jitteredBackoff(0, this.interval, this.interval))
  }

  private scheduleCheck(delay: number): void {
    const { generation } = this
    this.timer = later(delay, async () => {
      await this.check()
      if (generation !== this.generation) return
      if (this.entries.size > 0) this.scheduleCheck(this.interval)
      else this.timer = null
    })
  }

  /** Notices other clients' DDL. A check that fails changes nothing, so an outage costs no knowledge. */
  private async check(): Promise<void> {
    const { generation } = this
    const askedAt = now()
    this.dropUnused(askedAt)
    await this.stampNewNames()
    const entries = [...this.entries.values()]
    const stamps = new Map<string, Stamp>()
    for (const batch of inBatches(distinctNames(entries.flatMap(({ watched }) => watched)), BATCH_SIZE.check)) {
      const found = await this.ask('check', (control) => readStamps(control, batch).catch(noStampsIfRefused)).catch(
        () => null,
      )
      if (found === null || generation !== this.generation) return
      for (const [key, stamp] of found) stamps.set(key, stamp)
    }
    const tables = [...stamps.values()].reduce((sum, stamp) => sum + stamp.tables, 0)
    this.interval = Math.min(MAX_CHECK_INTERVAL, CHECK_INTERVAL * Math.max(1, tables / TABLES_PER_INTERVAL))

    const changed = entries.filter(({ stamp, watched }) => stamp === null || stamp !== joinStamps(watched, stamps))
    const namesOf = (topic: Topic): Name[] => changed.filter((entry) => entry.topic === topic).map(({ name }) => name)
    for (const topic of ['routing', 'definitions'] as const)
      if (generation === this.generation) await this.read(topic, namesOf(topic))
    const isUnread = (entry: Entry): boolean => this.entries.peek(entryKey(entry.topic, entry.name)) === entry
    if (!changed.some((entry) => entry.topic === 'definitions' && isUnread(entry))) this.checkedAt = askedAt
  }

  /** Spares the primary a second look-up of each new name: a replica that gives the same answer vouches for it with its stamp. */
  private async stampNewNames(): Promise<void> {
    const unstamped = [...this.entries.values()].filter(({ topic, stamp }) => topic === 'routing' && stamp === null)
    for (const batch of inBatches(unstamped, BATCH_SIZE.routing)) {
      const names = batch.map(({ name }) => name)
      const answers = await this.ask('check', (control) => this.askRouting(control, names)).catch(() => null)
      if (answers === null) return
      for (const [index, entry] of batch.entries()) {
        const { value, watched, stamp } = answers[index] as Answer
        if (isDeepStrictEqual([value, watched], [entry.value, entry.watched])) entry.stamp = stamp
      }
    }
  }

  private dropUnused(time: number): void {
    if (time - this.usageMarkedAt < USAGE_INTERVAL) return
    this.usageMarkedAt = time
    for (const [key, { usedAt }] of [...this.entries.entries()]) if (time - usedAt > MAX_IDLE) this.entries.delete(key)
    this.epoch++
  }
}

/** A role may be refused a catalog that only the stamps need. Its names are then read again at every check. */
function noStampsIfRefused(error: unknown): Map<string, Stamp> {
  if (isServerError(error) && !isConnectionLoss(error)) return new Map()
  throw error
}

function* inBatches<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size)
}

/** Objects take about three times the length of their JSON. */
function sizeOf({ value, watched }: Entry): number {
  const json = JSON.stringify([value, watched], (_, inner) => (inner instanceof Map ? [...inner] : inner))
  return ENTRY_BYTES + 3 * json.length
}
