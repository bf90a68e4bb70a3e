/** Why a statement ran where it did. Few and fixed, so that they can label metrics. */
export type Reason =
  | 'read'
  | 'write'
  | 'function'
  | 'relation'
  | 'unknown-name'
  | 'catalog-unavailable'
  | 'not-understood'
  | 'too-large'
  | 'hint'
  | 'classify'
  | 'target'
  | 'refused'
  | 'session-state'
  | 'transaction'
  | 'reserved'
  | 'single-server'
  | 'not-fresh'
  | 'no-replica'
  | 'retry'

/** Why a statement ran where it did: its verdict's reason, or `offload` for a read that this option held back. */
export type ReadReason = Reason | 'offload'

const ASKED_FOR = 'Nothing, if that is what you want.'
const BY_NODES = 'Run postgres-resolver doctor, or read the errors in cluster.status().'
const BY_PARSER = 'Shorten it, or mark it with /* route: replica */.'

/** What would move a read off the primary. */
export const CURES: Readonly<Record<ReadReason, string>> = {
  read: ASKED_FOR,
  write: 'Nothing: it writes or locks rows.',
  function: 'If it neither writes nor locks, run ALTER FUNCTION … STABLE, or list it in read_functions.',
  relation: 'For an unlogged table, run ALTER TABLE … SET LOGGED. Otherwise leave it on the primary.',
  'unknown-name': 'Check that the name exists.',
  'catalog-unavailable': 'Let the role read pg_catalog.',
  'not-understood': BY_PARSER,
  'too-large': BY_PARSER,
  hint: ASKED_FOR,
  classify: ASKED_FOR,
  target: ASKED_FOR,
  refused: "Run postgres-resolver doctor, or run the statement on that replica under the replica's login.",
  'session-state':
    "Give settings by the driver's connection options or by with({ role, settings }), and not through a function.",
  transaction: "Set transactions: 'split', which moves a transaction's reads until it first writes or locks.",
  reserved: "Set reserve: 'lazy'.",
  'single-server': 'Add a replica.',
  'not-fresh': "Lower the lag or raise max_wait. Under consistency: 'strong', a write_log offloads far more.",
  'no-replica': BY_NODES,
  retry: BY_NODES,
  offload: 'Raise offload.',
}
