import { codeOf, summarize } from '../../../base/errors.js'
import { ANSWER_SETTINGS, CATCH_UP_TIME, type Lag, type ReachedNode } from './examine.js'

/** Turns facts into findings. Nothing here does I/O. */

export interface Finding {
  /** A problem makes `doctor` exit with 1. A warning does not. */
  readonly level: 'problem' | 'warning'
  /** A stable name for scripts. */
  readonly check: string
  readonly message: string
  readonly cure: string
}

const findingAt =
  (level: Finding['level']) =>
  (check: string, message: string, cure: string): Finding => ({ level, check, message, cure })
export const problem = findingAt('problem')
export const warning = findingAt('warning')

const OLDEST_TESTED_VERSION = 13

/** The first pattern that matches an error's code and message gives its cure. */
const CONNECTION_CURES: readonly [RegExp, string][] = [
  [/^(ENOTFOUND|EAI_AGAIN)/, 'Check the host name in the URL, and that this machine can resolve it.'],
  [/^(ECONNREFUSED|ENOENT)/, 'Start the server, or correct the host and the port in the URL.'],
  [
    /^(ETIMEDOUT|CONNECT_TIMEOUT|E\w+UNREACH)/,
    'Check the firewall and the route, and that any proxy or pooler there has a server with room.',
  ],
  [/^28P01|password|SASL/i, 'Correct the user and the password. Percent-encode any of @ : / ? # % in a password.'],
  [/^3D000|no such database/, "Correct the database's name in the URL."],
  [
    /^28000/,
    'Check that the role exists and may log in, and that pg_hba.conf admits this machine. It may ask for TLS.',
  ],
  [/^42501/, 'Grant the role CONNECT on the database.'],
  [/^53300/, "Raise max_connections or the role's limit, or lower max in the application's pools."],
  [/^57P03/, 'Wait until the server has started. A standby also needs hot_standby = on.'],
  [/^0A000.*serializable/, "Set default_transaction_isolation to 'repeatable read' or lower on the standby."],
  [/certificate|SSL|TLS/i, "Check sslmode in the URL, and that this machine trusts the server's certificate."],
]

export function diagnoseConnection(error: unknown): Finding {
  const cause = summarize(error)
  const cure = CONNECTION_CURES.find(([pattern]) => pattern.test(`${codeOf(error)} ${cause}`))?.[1]
  return problem(
    'reachable',
    `Cannot run a query here: ${cause}.`,
    cure ?? 'Check that PostgreSQL listens at this address, and that any proxy in front of it has a server to use.',
  )
}

const REDIS_CURES: readonly [RegExp, string][] = [
  [/could be loaded/, 'Install one of them beside the application.'],
  [/^(NOAUTH|WRONGPASS)|AUTH/, 'Give the user and the password in the URL: redis://user:password@host.'],
  [
    /NOPERM|can't (run|access)|ACL/,
    "Let the user run scripts, and read and write the keys that start with 'postgres-resolver:'.",
  ],
  [/READONLY/, "Give the address of Redis's primary, not that of a replica."],
  [/OOM/, 'Raise maxmemory, or free some memory.'],
  [/^(MOVED|ASK) /, 'Pass a cluster client as write_log in the application. The command cannot check a Redis Cluster.'],
]

export function diagnoseWriteLog(cause: string): Finding {
  return problem(
    'write-log',
    `The write log cannot be used: ${cause.replace(/\.$/, '')}.`,
    REDIS_CURES.find(([pattern]) => pattern.test(cause))?.[1] ??
      'Start Redis, or correct the URL. A server that asks for TLS needs rediss://.',
  )
}

export const isWritable = ({ facts }: ReachedNode): boolean => facts.isStandby === 'f'

/** The checks that hold for a primary and for a replica alike. */
export function* diagnoseAnyNode({ facts, isPooled, servers }: ReachedNode): Iterable<Finding> {
  if (Number.parseInt(facts.version ?? '', 10) < OLDEST_TESTED_VERSION) {
    yield warning(
      'version',
      `PostgreSQL ${facts.version} is older than any that the library is tested on.`,
      `Upgrade to ${OLDEST_TESTED_VERSION} or later.`,
    )
  }
  if (facts.unreadableCatalogs) {
    yield problem(
      'rights',
      `The role ${facts.user} may not read ${facts.unreadableCatalogs}, so reads cannot be told from writes and stay on the primary.`,
      'Grant the role SELECT on those catalogs, as PostgreSQL does by default.',
    )
  }
  if (facts.isStandby === null) {
    yield problem(
      'rights',
      `The role ${facts.user} may not call pg_is_in_recovery(), so a standby cannot be told from a primary.`,
      'Grant the role EXECUTE on that function, as PostgreSQL does by default.',
    )
  }
  if (isPooled) {
    yield warning(
      'pooler',
      'A connection pooler answers at this address.',
      'If it is in transaction mode with several servers behind it, mark the node balanced: true. On postgres.js, set prepare: false if the pooler lacks prepared statements.',
    )
  }
  if (servers.size > 1 && facts.isStandby === 't') {
    yield warning(
      'shared-address',
      `This address leads to at least ${servers.size} servers, and one of them was examined. Each read here carries a check of its server.`,
      'Nothing, for a reader address. Never give it as the primary. Run doctor on the servers themselves to examine them all.',
    )
  } else if (servers.size > 1) {
    yield problem(
      'shared-address',
      `This address leads to at least ${servers.size} servers that all accept writes.`,
      'Make it lead to the one primary, and stop or demote the others.',
    )
  }
}

export function* diagnosePrimary({ facts }: ReachedNode): Iterable<Finding> {
  if (facts.isReadOnly === 'on') {
    yield problem(
      'read-only',
      'default_transaction_read_only is on, so writes fail.',
      'Turn it off for this role and database. Hosted services turn it on when the disk is full.',
    )
  }
}

/** Whether a node is the primary itself, a copy of it, or a stranger. Gives null for a standby of its cluster. */
export function diagnoseRelation(node: ReachedNode, primary: ReachedNode): Finding | null {
  const { facts } = node
  const isOtherCluster =
    facts.systemId !== null && primary.facts.systemId !== null && facts.systemId !== primary.facts.systemId
  if (isWritable(node) && facts.isSubscriber === 't' && facts.startTime !== primary.facts.startTime) {
    return warning(
      'logical-replica',
      'This is a logical replica. Its freshness cannot be proved, and it may lack tables.',
      'Use a streaming standby where reads must see earlier writes.',
    )
  }
  if (isOtherCluster) {
    return problem(
      'same-cluster',
      `This server belongs to another cluster than ${primary.name}, so it holds other data.`,
      'Correct the URL, or rebuild the server from the primary with pg_basebackup -R.',
    )
  }
  if (facts.database !== primary.facts.database) {
    return problem(
      'same-database',
      `The URL names the database ${facts.database}, and the primary's names ${primary.facts.database}.`,
      'Name the same database in both, or leave it out of the URL of the replica.',
    )
  }
  if (!isWritable(node)) return null
  if (facts.startTime !== null && facts.startTime === primary.facts.startTime) {
    return problem(
      'is-primary',
      'This address leads to the primary itself, so it takes no load off the primary.',
      "Give a standby's address. A hosted reader address does this while the cluster has no replica.",
    )
  }
  return problem(
    'split-brain',
    `This server accepts writes, and so does ${primary.name}. One was promoted beside the other, or is a copy of it.`,
    'Find out which has the writes that you need. Stop the other, and rebuild it as a standby with pg_rewind or pg_basebackup.',
  )
}

/** The checks that a standby can answer with no primary at hand. `maxLag` is in seconds. */
export function* diagnoseStandby({ facts }: ReachedNode, maxLag: number): Iterable<Finding> {
  if (facts.isPaused === 't') {
    yield problem('paused', 'Replay is paused.', 'Run select pg_wal_replay_resume() here, as a superuser.')
  }
  if (facts.isStreaming === 'f') {
    yield problem(
      'streaming',
      'This standby is not streaming WAL from a primary.',
      "Its log says why. Check primary_conninfo, the primary's pg_hba.conf and max_wal_senders, and that the primary still has the WAL that this standby needs.",
    )
  }
  const applyDelay = Number(facts.applyDelay) / 1000
  if (applyDelay > 0) {
    yield (applyDelay >= maxLag ? problem : warning)(
      'apply-delay',
      `recovery_min_apply_delay holds each commit back for ${applyDelay} s, and max_lag is ${maxLag} s.`,
      'Set it to 0, or leave this standby out of the replicas.',
    )
  }
  const cancelDelay = Number(facts.cancelDelay ?? -1) / 1000
  if (facts.sendsFeedback === 'off' && cancelDelay >= 0) {
    yield warning(
      'cancels-reads',
      `hot_standby_feedback is off, so a read that holds up replay is cancelled ${cancelDelay > 0 ? `within ${cancelDelay} s` : 'at once'}, and is then retried.`,
      'For long reads set hot_standby_feedback = on, which delays vacuum on the primary, or raise max_standby_streaming_delay.',
    )
  } else if (cancelDelay === 0) {
    yield warning(
      'cancels-reads',
      'max_standby_streaming_delay is 0, so a read that holds up replay is cancelled at once, and is then retried.',
      'Raise it to a few seconds.',
    )
  }
}

/** What would make a standby answer differently from the primary. */
export function* diagnoseDifferences(
  { facts }: ReachedNode,
  { facts: primary }: ReachedNode,
  unreadableTables: string | null,
): Iterable<Finding> {
  if (unreadableTables) {
    yield problem(
      'rights',
      `The role ${facts.user} may not read tables that ${primary.user} may, among them ${unreadableTables}.`,
      "Log in as the primary's role, or grant this one USAGE on their schemas and SELECT on them.",
    )
  } else if (facts.user !== primary.user) {
    yield warning(
      'same-role',
      `Reads run here as ${facts.user}, and on the primary as ${primary.user}. Row-level security may show them different rows.`,
      'Log in as the same role on both, unless the difference is meant.',
    )
  }
  for (const name of ANSWER_SETTINGS.filter((name) => facts[name] !== primary[name])) {
    yield warning(
      'same-settings',
      `${name} is ${facts[name]} here and ${primary[name]} on the primary, so a read's answer can depend on where it runs.`,
      'Give both servers the same value.',
    )
  }
  const [timeout, primaryTimeout] = [Number(facts.statementTimeout), Number(primary.statementTimeout) || Infinity]
  if (timeout > 0 && timeout < primaryTimeout) {
    yield warning(
      'cancels-reads',
      `statement_timeout is ${timeout / 1000} s here, so a read that would finish on the primary can fail.`,
      "Give it the primary's value.",
    )
  }
}

export function diagnoseLag({ bytes, commitAgeSeconds }: Lag, maxLag: number): Finding | null {
  if (bytes === 0) return null
  const age = commitAgeSeconds === null ? '' : `, and its last commit is ${Math.round(commitAgeSeconds)} s old`
  const isPastLimit = (commitAgeSeconds ?? CATCH_UP_TIME / 1000) > maxLag
  return (isPastLimit ? problem : warning)(
    'lag',
    `This standby did not catch up within ${CATCH_UP_TIME / 1000} s. It is ${formatBytes(bytes)} of WAL behind${age}. Past max_lag, ${maxLag} s, it gets no reads.`,
    'Look for a long read or a lock that holds up replay here, then at its disk, its CPU and the network.',
  )
}

function formatBytes(bytes: number): string {
  if (bytes < 1e3) return `${bytes} bytes`
  return bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${Math.round(bytes / 1e6)} MB`
}
