import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { Changes } from '../footprint/footprint.js'
import { ALL_ROWS } from '../footprint/table-writes.js'
import { type Journal, openJournal, sharedRegistry } from './journals.js'

/** A client that has missed more of another's writes than this counts them as everything. */
const MAX_RECENT = 256
/** A write with more keys than this is passed on with its tables only. */
const MAX_SHARED_KEYS = 100
/** The most servers that one client is known by. */
const MAX_SERVERS = 200

const LOOPBACK = /^(localhost|127\.0\.0\.1|\[?::1\]?)$/

interface Cursor {
  readonly count: number
  readonly ddlCount: number
  /** This client's tick after it had taken those writes. */
  readonly tick: number
}

/** Tells the other clients of this cluster in this process of this one's writes, and takes theirs. */
export class Siblings {
  private readonly registry = sharedRegistry()
  private readonly cursors = new WeakMap<Journal, Cursor>()
  private journal: Journal | null = null
  private servers: string[] = []
  private seenVersion = -1
  private lastTick = 0

  constructor(
    private readonly cluster: Cluster,
    private readonly pending: { settle(): unknown },
    private readonly onWrite: (at: number, changes: Changes) => void,
  ) {
    this.learnServers()
    cluster.onChange(() => this.learnServers())
  }

  /** Whether another client has written, and this one cannot tell yet if that was to its own cluster. */
  get isInDoubt(): boolean {
    const { cluster, registry } = this
    return !cluster.isSettled && [...registry.journals].some((journal) => this.mayShareCluster(journal))
  }

  noteWrite(tick: number, at: number): void {
    if (this.journal === null) {
      this.journal = openJournal(this.registry, this.pending)
      this.journal.servers = this.servers
    }
    this.journal.count++
    this.journal.at = at
    this.lastTick = tick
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

  /** Leaves an LSN for the writes of ended clients, so that later ones need not wait for what their replicas have. */
  close(): void {
    const { journal: own, cluster } = this
    if (own) {
      Object.assign(own, { owner: null, recent: [] })
      this.cursors.set(own, { count: own.count, ddlCount: own.ddlCount, tick: this.lastTick })
    }
    const primary = cluster.replication.unit === 'lsn' ? instanceOf(cluster.topology.knownPrimary?.node) : null
    for (const journal of this.registry.journals) {
      const cursor = this.cursors.get(journal)
      const lsn = cursor?.count === journal.count ? cluster.history.covering(cursor.tick)?.inserted : undefined
      if (journal.owner === null && primary && lsn !== undefined) journal.covered ??= { primary, lsn }
    }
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
    const isKnown = !mayRunDdl && journal.settled === count && missed <= recent.length
    if (isKnown) for (const changes of recent.slice(recent.length - missed)) this.onWrite(at, changes)
    else if (seen.count > 0 || !this.haveReplayed(journal) || (mayRunDdl && this.lastTick > 0))
      this.onWrite(at, { unknown: 'a write by another client', mayRunDdl, changes: [] })
    this.cursors.set(journal, { count, ddlCount, tick: this.cluster.tick })
  }

  private haveReplayed({ covered }: Journal): boolean {
    const { nodes, topology, replication } = this.cluster
    const primary = topology.knownPrimary?.node
    if (covered === null || covered.primary !== instanceOf(primary) || replication.unit !== 'lsn') return false
    const hasReplayed = ({ isComparable, address, replay }: Node): boolean =>
      isComparable &&
      !address.isShared &&
      replication.followers.follows(replay.lineage) &&
      (replay.lsn ?? 0) >= covered.lsn
    return nodes.every((node) => node === primary || hasReplayed(node))
  }

  private sharesCluster({ servers }: Journal): boolean {
    return servers.some((server) => this.servers.includes(server))
  }

  private mayShareCluster(journal: Journal): boolean {
    return journal !== this.journal && this.cursors.get(journal)?.count !== journal.count
  }

  private learnServers(): void {
    const current = this.cluster.nodes.flatMap((node) => [addressOf(node), instanceOf(node) ?? []].flat())
    if (current.every((server) => this.servers.includes(server))) return
    this.servers = [...new Set([...current, ...this.servers])].slice(0, Math.max(MAX_SERVERS, current.length))
    if (this.journal) this.journal.servers = this.servers
    this.registry.version++
  }
}

/** A server's start time tells it from the copies that share its system identifier, however its address is spelled. */
function instanceOf(node: Node | undefined): string | null {
  return node?.description?.instance ? `instance ${node.description.instance}` : null
}

/** All that a client without replicas knows, since it does not probe. */
function addressOf({ spec }: Node): string {
  const { host, port } = spec.endpoint.address
  return `address ${LOOPBACK.test(host) ? 'localhost' : host.toLowerCase()} ${port ?? 5432}`
}

function abridged(whole: Changes): Changes {
  let count = whole.changes.length
  for (const { keys } of whole.changes) for (const values of keys.values()) count += values.size
  if (count <= MAX_SHARED_KEYS) return whole
  const tables = new Set(whole.changes.map(({ table }) => table))
  return { ...whole, changes: [...tables].map((table) => ({ table, ...ALL_ROWS })) }
}
