import { now } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { type EarlierCommits, type EndOfWrites, instanceOf } from './earlier-commits.js'
import type { Changes } from './footprint/footprint.js'
import { countOf } from './footprint/keys.js'
import { ALL_ROWS } from './footprint/table-writes.js'

/**
 * Other copies and later versions of this package read and write the objects under this key. So they are plain data,
 * and a change of their meaning takes a new key.
 */
const REGISTRY_KEY = Symbol.for('postgres-resolver.journals.v2')

/** The journals of this many clients that have ended or were collected are kept. */
const MAX_CLOSED_JOURNALS = 100
/** A client that has missed more of another's writes than this counts them as everything. */
const MAX_RECENT = 256
/** A write with more keys than this is passed on with its tables only. */
const MAX_SHARED_KEYS = 100
/** The most servers that one client is known by. */
const MAX_SERVERS = 200
const MAX_RESERVED_TICKS = 16

const LOOPBACK = /^(localhost|127\.0\.0\.1|\[?::1\]?)$/

/** Works out the footprints of a client's pending writes, which then reach its journal. */
interface JournalOwner {
  settle(): unknown
}

/** One client's writes. A journal does not keep its client alive. */
interface Journal {
  /** The servers that the client has known, by instance and by address. */
  servers: readonly string[]
  count: number
  /** When the last write ended, by `performance.now()`. */
  at: number
  /** How many of the writes have been worked out, and the latest of those. */
  settled: number
  recent: Changes[]
  /** How many of the writes may have run DDL. */
  ddlCount: number
  /** Null once the client has ended. */
  owner: WeakRef<JournalOwner> | null
  endedAt: number
  /** Set as the client ends, unless it could not sample its primary. */
  covered: EndOfWrites | null
}

interface Registry {
  /** Changes with any journal, so that one comparison shows that there is nothing new. */
  version: number
  readonly journals: Set<Journal>
}

/** Exchanges writes with the other clients of the same cluster in this process. */
export class Siblings {
  private readonly madeAt = now()
  private readonly registry = sharedRegistry()
  /** How far each other journal has been read. */
  private readonly cursors = new WeakMap<Journal, Pick<Journal, 'count' | 'ddlCount'>>()
  /** Ticks set aside before probes were sent, so that those probes prove the siblings' writes that had ended by then. */
  private readonly reservedTicks: { tick: number; at: number; version: number }[] = []
  private journal: Journal | null = null
  private servers: string[] = []
  private seenVersion = -1
  private lastTick = 0
  private lastSucceededTick = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly earlier: EarlierCommits,
    private readonly owner: JournalOwner,
    private readonly onSiblingWrite: (tick: number, at: number, changes: Changes) => void,
  ) {
    const onChange = (): void => {
      this.learnServers()
      this.reserveTick()
    }
    onChange()
    cluster.onChange(onChange)
  }

  get hasUnsampledWrite(): boolean {
    return this.journal !== null && !this.cluster.history.covering(this.lastTick)
  }

  /** Until its first probes are back, a client cannot tell which journals are of its cluster. This tick covers them all. */
  tickOfUnmatchedWrites(): number | null {
    if (this.cluster.isSettled) return null
    const unseen = [...this.registry.journals].filter(
      (journal) => journal !== this.journal && this.cursors.get(journal)?.count !== journal.count,
    )
    return unseen.length === 0 ? null : this.tickAfter(Math.max(...unseen.map(({ at }) => at)))
  }

  noteWrite(tick: number, at: number, hasFailed: boolean): void {
    this.journal ??= openJournal(this.registry, this.owner, this.servers)
    this.journal.count++
    this.journal.at = at
    this.lastTick = tick
    if (!hasFailed) this.lastSucceededTick = tick
    this.bumpVersion()
  }

  /** Call once for each write, in order, when its footprint has been worked out. */
  noteChanges(changes: Changes): void {
    const { journal } = this
    if (journal === null) return
    journal.settled++
    if (journal.recent.push(abridged(changes)) >= 2 * MAX_RECENT) journal.recent = journal.recent.slice(-MAX_RECENT)
    if (!changes.mayRunDdl) return
    journal.ddlCount++
    this.bumpVersion()
  }

  /** Takes the writes that siblings have finished since the last call. */
  catchUp(): void {
    const { registry } = this
    if (registry.version === this.seenVersion) return
    for (const journal of registry.journals) if (journal !== this.journal) this.read(journal)
    this.seenVersion = registry.version
  }

  /** Leaves the LSN of this client's writes for clients that are made later. */
  close(): void {
    if (this.journal)
      Object.assign(this.journal, { owner: null, recent: [], endedAt: now(), covered: this.endOfWrites })
  }

  /** WAL that a failed write left unflushed does not count. */
  private get endOfWrites(): EndOfWrites | null {
    const { history, topology, replication } = this.cluster
    const last = history.covering(this.lastTick)
    if (last === undefined) return null
    const succeeded = this.lastSucceededTick > 0 ? (history.covering(this.lastSucceededTick) ?? last).inserted : 0
    const lsn = replication.unit === 'lsn' ? Math.max(last.reachable, succeeded) : null
    return { primary: instanceOf(topology.knownPrimary?.node), lsn }
  }

  private bumpVersion(): void {
    const wasCurrent = this.seenVersion === this.registry.version
    this.registry.version++
    if (wasCurrent) this.seenVersion = this.registry.version
  }

  private read(journal: Journal): void {
    const seen = this.cursors.get(journal) ?? { count: 0, ddlCount: 0 }
    if ((seen.count === journal.count && seen.ddlCount === journal.ddlCount) || !this.sharesCluster(journal)) return
    journal.owner?.deref()?.settle()
    const { count, ddlCount, recent, at } = journal
    this.cursors.set(journal, { count, ddlCount })
    if (journal.endedAt < this.madeAt) {
      if (journal.covered) this.earlier.addEndedClient(journal.covered)
      return
    }
    const [missed, mayRunDdl, tick] = [count - seen.count, ddlCount !== seen.ddlCount, this.tickAfter(at)]
    const isComplete = !mayRunDdl && journal.settled === count && missed <= recent.length
    const writes = isComplete ? recent.slice(recent.length - missed) : [unknownSiblingWrite(mayRunDdl)]
    for (const changes of writes) this.onSiblingWrite(tick, at, changes)
  }

  private sharesCluster({ servers }: Journal): boolean {
    return servers.some((server) => this.servers.includes(server))
  }

  private reserveTick(): void {
    const { reservedTicks, cluster } = this
    const { version } = this.registry
    if (!cluster.isMonitored || version === this.seenVersion || version === reservedTicks.at(-1)?.version) return
    // The first tick is kept for the writes from before this client was made.
    if (reservedTicks.push({ tick: ++cluster.tick, at: now(), version }) > MAX_RESERVED_TICKS)
      reservedTicks.splice(1, 1)
  }

  private tickAfter(time: number): number {
    return this.reservedTicks.find(({ at }) => at > time)?.tick ?? ++this.cluster.tick
  }

  private learnServers(): void {
    const current = this.cluster.nodes.flatMap((node) => [addressOf(node), instanceOf(node) ?? []].flat())
    if (current.every((server) => this.servers.includes(server))) return
    this.servers = [...new Set([...current, ...this.servers])].slice(0, Math.max(MAX_SERVERS, current.length))
    if (this.journal) this.journal.servers = this.servers
    this.registry.version++
  }
}

export function unknownSiblingWrite(mayRunDdl: boolean): Changes {
  return { unknown: 'a write by another client', mayRunDdl, changes: [] }
}

function sharedRegistry(): Registry {
  const holder = globalThis as { [REGISTRY_KEY]?: Registry }
  holder[REGISTRY_KEY] ??= { version: 0, journals: new Set() }
  return holder[REGISTRY_KEY]
}

function openJournal({ journals }: Registry, owner: JournalOwner, servers: readonly string[]): Journal {
  const closed = [...journals].filter((journal) => journal.owner?.deref() === undefined)
  closed.sort((left, right) => right.at - left.at)
  for (const journal of closed) journal.recent = []
  for (const journal of closed.slice(MAX_CLOSED_JOURNALS)) journals.delete(journal)
  const journal: Journal = {
    servers,
    count: 0,
    at: 0,
    settled: 0,
    recent: [],
    ddlCount: 0,
    owner: new WeakRef(owner),
    endedAt: Number.POSITIVE_INFINITY,
    covered: null,
  }
  journals.add(journal)
  return journal
}

/** A client without replicas does not probe, so the address is all that it knows of its server. */
function addressOf({ spec }: Node): string {
  const { host, port } = spec.endpoint.address
  return `address ${LOOPBACK.test(host) ? 'localhost' : host.toLowerCase()} ${port ?? 5432}`
}

function abridged(whole: Changes): Changes {
  // Release 0.2 knows no `coordination`, and counts a write as everything only by `unknown`.
  if (whole.coordination)
    return { unknown: whole.unknown ?? whole.coordination, mayRunDdl: whole.mayRunDdl, changes: [] }
  let count = whole.changes.length
  for (const { keys } of whole.changes) for (const { values } of keys) count += countOf(values)
  if (count <= MAX_SHARED_KEYS) return whole
  const tables = new Set(whole.changes.map(({ table }) => table))
  return { ...whole, changes: [...tables].map((table) => ({ table, ...ALL_ROWS })) }
}
