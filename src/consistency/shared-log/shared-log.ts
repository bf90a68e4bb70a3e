import { randomBytes } from 'node:crypto'
import type { Query } from '../../base/driver/port.js'
import type { RedisClient } from '../../base/options/types.js'
import type { WriteLogStatus } from '../../base/telemetry/events.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import { clearInterval, every, now } from '../../base/time.js'
import type { Cluster } from '../../cluster/cluster.js'
import type { Statement } from '../../routing/statement-cache.js'
import type { Describer } from '../footprint/describer.js'
import type { Footprint } from '../footprint/footprint.js'
import type { OperationTime } from '../session.js'
import { LogChannel } from './channel.js'
import {
  DDL,
  EVERYTHING_MARKS,
  fieldsOf,
  hashTables,
  LEASE,
  logKeyOf,
  type Mark,
  marksOf,
  newestRelated,
} from './format.js'
import { RedisConnection } from './redis.js'

/** A commit that takes longer than this many milliseconds is no longer announced as under way. */
const MAX_COMMIT_TIME = 3_600_000

/** A commit that other processes have been told to expect. Pass it to `noteWrite`, or cancel it. */
export interface CommitIntent {
  /** Resolves when the commit may be sent. Never rejects. */
  readonly ready: Promise<void>
  /** Withdraws a commit that was never sent. Does nothing after `noteWrite`. */
  cancel(): void
}

interface OpenCommit {
  readonly id: string
  readonly openedAt: number
  marks: readonly Mark[]
}

/** The newest write of any process that a read must see. */
export interface SharedWrite {
  readonly time: OperationTime
  readonly cause: string
}

/**
 * The `write_log` option: processes tell each other of their writes through Redis.
 *
 * A writer marks its tables and keys as under way before it commits, and stamps them before its caller hears. A reader
 * looks up its own tables and keys, and turns the newest stamp into a tick. From there on the write is like one of the
 * client's own: a replica is used once it has replayed an LSN that was sampled after that tick.
 */
export class SharedLog {
  private readonly channel: LogChannel
  private readonly openCommits = new Map<CommitIntent, OpenCommit>()
  private readonly idPrefix = randomBytes(6).toString('base64url')
  private commitCount = 0
  private renewal: NodeJS.Timeout | null = null
  /** Counts DDL by other processes. A footprint that was worked out across a change may lack tables. */
  private ddlCount = 0
  private identity: { systemId: string; database: string; key: string } | null = null

  constructor(
    target: string | RedisClient,
    private readonly cluster: Cluster,
    private readonly describer: Describer,
    telemetry: Telemetry,
  ) {
    this.channel = new LogChannel({
      connection: new RedisConnection(target),
      telemetry,
      key: () => this.key(),
      nextTick: () => ++cluster.tick,
      onDdl: () => {
        this.ddlCount++
        describer.forgetDefinitions(++cluster.tick)
      },
    })
  }

  get status(): WriteLogStatus {
    return this.channel.status
  }

  get isUsable(): boolean {
    return this.channel.isUsable
  }

  /** Null where the log cannot tell. The statement is null for a transaction, which may read anything. */
  async newestWriteFor(statement: Statement | null, query: Query | null): Promise<SharedWrite | null> {
    const { ddlCount } = this
    const tables = hashTables(statement && (await this.describer.describeRead(statement, query)))
    const reply = await this.channel.send((batch) => batch.read(fieldsOf(tables)))
    if (reply === null || ddlCount !== this.ddlCount) return null
    let [newest, cause] = [reply.everything, 'everything: a write in the write log, or a gap in that log']
    for (const table of tables) {
      const stamp = newestRelated(table, reply.entriesIn)
      if (stamp > newest) [newest, cause] = [stamp, table.name ? `table ${table.name}` : 'every write in the write log']
    }
    return { time: reply.timeOf(newest), cause }
  }

  /** Tells other processes of a commit that they may be able to see before its caller has heard of it. */
  openCommit(footprint: Footprint): CommitIntent {
    const commit: OpenCommit = { id: this.idPrefix + (this.commitCount++).toString(36), openedAt: now(), marks: [] }
    const open = async (marks: readonly Mark[]): Promise<void> => {
      if (!this.openCommits.has(intent) || marks.length === 0) return
      commit.marks = [...commit.marks, ...marks]
      await this.channel.send((batch) => batch.open(commit.id, marks))
    }
    const announce = async (): Promise<void> => {
      const { ddlCount } = this
      await open(marksOf(await this.describer.describeWrite(footprint)))
      if (ddlCount !== this.ddlCount) await open(EVERYTHING_MARKS)
    }
    const intent: CommitIntent = {
      ready: announce(),
      cancel: () => {
        if (this.takeCommit(intent)?.marks.length)
          void this.channel.send((batch) => batch.close(commit.id, commit.marks))
      },
    }
    this.openCommits.set(intent, commit)
    this.renewal ??= every(LEASE / 4, this.renewCommits)
    return intent
  }

  /** Resolves to whether every process that asks from now on will learn of the write. Never rejects. */
  async announceWrite(footprint: Footprint, intent: CommitIntent | null): Promise<boolean> {
    const { channel, ddlCount } = this
    const commit = intent && this.takeCommit(intent)
    const changes = await this.describer.describeWrite(footprint)
    const marks: readonly Mark[] = changes.mayRunDdl ? [...EVERYTHING_MARKS, [DDL, '']] : marksOf(changes)
    if (marks.length === 0 && !commit?.marks.length) return true
    let reply = await channel.send((batch) => {
      if (commit) batch.close(commit.id, commit.marks)
      batch.stamp(marks)
    })
    if (reply && ddlCount !== this.ddlCount && !changes.mayRunDdl)
      reply = await channel.send((batch) => batch.stamp(EVERYTHING_MARKS))
    if (reply !== null || marks.length === 0) return true
    channel.noteUnannouncedWrite()
    return false
  }

  close(): Promise<void> {
    this.openCommits.clear()
    this.renewCommits()
    return this.channel.close()
  }

  private takeCommit(intent: CommitIntent): OpenCommit | undefined {
    const commit = this.openCommits.get(intent)
    this.openCommits.delete(intent)
    return commit
  }

  /** Extends the lease of slow commits. Without renewal, as when a process dies, a commit counts as ended at its deadline. */
  private readonly renewCommits = (): void => {
    for (const [intent, { id, marks, openedAt }] of this.openCommits) {
      const age = now() - openedAt
      if (age > MAX_COMMIT_TIME) this.openCommits.delete(intent)
      else if (age > LEASE / 4 && marks.length > 0) void this.channel.send((batch) => batch.open(id, marks))
    }
    if (this.openCommits.size > 0 || this.renewal === null) return
    clearInterval(this.renewal)
    this.renewal = null
  }

  private key(): string | null {
    const { topology, readers } = this.cluster
    const description =
      topology.knownPrimary?.description ?? readers.find(({ serverType }) => serverType === 'standby')?.description
    if (description?.database) {
      const [systemId, database] = [description.systemId ?? '0', description.database]
      if (systemId !== this.identity?.systemId || database !== this.identity.database)
        this.identity = { systemId, database, key: logKeyOf(systemId, database) }
    }
    return this.identity?.key ?? null
  }
}
