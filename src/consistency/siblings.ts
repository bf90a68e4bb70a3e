import { now } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import { coverOf, EndedClients, instanceOf } from './ended-clients.js'
import type { Changes } from './footprint/footprint.js'
import { countOf } from './footprint/keys.js'
import { ALL_ROWS } from './footprint/table-writes.js'
import { type Journal, openJournal, sharedRegistry } from './journals.js'

/** A client that has missed more of another's writes than this counts them as everything. */
const MAX_RECENT = 256
/** A write with more keys than this is passed on with its tables only. */
const MAX_SHARED_KEYS = 100
/** The most servers that one client is known by. */
const MAX_SERVERS = 200
const MAX_MOMENTS = 16

const LOOPBACK = /^(localhost|127\.0\.0\.1|\[?::1\]?)$/

interface Cursor {
  readonly count: number
  readonly ddlCount: number
}

/** Tells the other clients of this cluster in this process of this one's writes, and takes theirs. */
export class Siblings {
  readonly ended: EndedClients
  private readonly madeAt = now()
  private readonly registry = sharedRegistry()
  private readonly cursors = new WeakMap<Journal, Cursor>()
  private journal: Journal | null = null
  private servers: string[] = []
  /** Ticks that were set aside before probes began, so that those probes prove the writes that had ended by then. */
  private readonly moments: { tick: number; at: number; version: number }[] = []
  private seenVersion = -1
  private lastTick = 0
  private succeededTick = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly pending: { settle(): unknown },
    private readonly onWrite: (tick: number, at: number, changes: Changes) => void,
  ) {
    this.ended = new EndedClients(cluster)
    const onChange = (): void => {
      this.learnServers()
      this.keepMoment()
    }
    onChange()
    cluster.onChange(onChange)
  }

  /** Until this client has probed, it cannot tell whose cluster others have written to. A tick that covers them all. */
  tickInDoubt(): number | null {
    if (this.cluster.isSettled) return null
    const unseen = [...this.registry.journals].filter(
      (journal) => journal !== this.journal && this.cursors.get(journal)?.count !== journal.count,
    )
    return unseen.length === 0 ? null : this.tickAfter(Math.max(...unseen.map(({ at }) => at)))
  }

  noteWrite(tick: number, at: number, hasFailed: boolean): void {
    if (this.journal === null) {
      this.journal = openJournal(this.registry, this.pending)
      this.journal.servers = this.servers
    }
    this.journal.count++
    this.journal.at = at
    this.lastTick = tick
    if (!hasFailed) this.succeededTick = tick
    this.announce()
  }

  noteSettled(changes: Changes): void {
    const { journal } = this
    if (journal === null) return
    journal.settled++
    if (journal.recent.push(abridged(changes)) >= 2 * MAX_RECENT) journal.recent = journal.recent.slice(-MAX_RECENT)
    if (!changes.mayRunDdl) return
    journal.ddlCount++
    this.announce()
  }

  /** Takes the writes that others have finished since the last call. */
  catchUp(): void {
    const { registry } = this
    if (registry.version === this.seenVersion) return
    for (const journal of registry.journals) if (journal !== this.journal) this.take(journal)
    this.seenVersion = registry.version
  }

  get hasUnsampledWrite(): boolean {
    return this.journal !== null && !this.cluster.history.covering(this.lastTick)
  }

  /** Leaves the LSN of this client's writes for those that are made later. */
  close(): void {
    if (this.journal === null) return
    Object.assign(this.journal, {
      owner: null,
      recent: [],
      endedAt: now(),
      covered: coverOf(this.cluster, this.lastTick, this.succeededTick),
    })
  }

  private announce(): void {
    if (this.seenVersion === this.registry.version++) this.seenVersion++
  }

  private take(journal: Journal): void {
    const seen = this.cursors.get(journal) ?? { count: 0, ddlCount: 0 }
    if ((seen.count === journal.count && seen.ddlCount === journal.ddlCount) || !this.sharesCluster(journal)) return
    journal.owner?.deref()?.settle()
    const { count, ddlCount, recent, at } = journal
    const [missed, mayRunDdl] = [count - seen.count, ddlCount !== seen.ddlCount]
    const tick = this.tickAfter(at)
    this.cursors.set(journal, { count, ddlCount })
    if (journal.endedAt < this.madeAt) {
      if (journal.covered) this.ended.add(tick, at, journal.covered)
    } else if (!mayRunDdl && journal.settled === count && missed <= recent.length) {
      for (const changes of recent.slice(recent.length - missed)) this.onWrite(tick, at, changes)
    } else this.onWrite(tick, at, { unknown: 'a write by another client', mayRunDdl, changes: [] })
  }

  private sharesCluster({ servers }: Journal): boolean {
    return servers.some((server) => this.servers.includes(server))
  }

  private keepMoment(): void {
    const { moments, cluster } = this
    const { version } = this.registry
    if (!cluster.isMonitored || version === this.seenVersion || version === moments.at(-1)?.version) return
    // The first is kept for the writes from before this client was made.
    if (moments.push({ tick: ++cluster.tick, at: now(), version }) > MAX_MOMENTS) moments.splice(1, 1)
  }

  private tickAfter(time: number): number {
    return this.moments.find(({ at }) => at > time)?.tick ?? ++this.cluster.tick
  }

  private learnServers(): void {
    const current = this.cluster.nodes.flatMap((node) => [addressOf(node), instanceOf(node) ?? []].flat())
    if (current.every((server) => this.servers.includes(server))) return
    this.servers = [...new Set([...current, ...this.servers])].slice(0, Math.max(MAX_SERVERS, current.length))
    if (this.journal) this.journal.servers = this.servers
    this.registry.version++
  }
}

/** All that a client without replicas knows, since it does not probe. */
function addressOf({ spec }: Node): string {
  const { host, port } = spec.endpoint.address
  return `address ${LOOPBACK.test(host) ? 'localhost' : host.toLowerCase()} ${port ?? 5432}`
}

function abridged(whole: Changes): Changes {
  let count = whole.changes.length
  for (const { keys } of whole.changes) for (const { values } of keys) count += countOf(values)
  if (count <= MAX_SHARED_KEYS) return whole
  const tables = new Set(whole.changes.map(({ table }) => table))
  return { ...whole, changes: [...tables].map((table) => ({ table, ...ALL_ROWS })) }
}
