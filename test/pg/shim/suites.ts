/** The suites that also run on the pg adapter. */
export const SHARED_SUITES = [
  'test/routing/cases.test.ts',
  'test/consistency/{guarantees,writes}.test.ts',
  'test/execution/failover-{reads,writes}.test.ts',
]

/**
 * Their tests that need what only postgres.js has: `subscribe`, listeners that move to a new primary, and a reservation
 * that holds a connection before its first statement.
 */
export const ONLY_POSTGRES_JS = /listen or subscribe callback|moves listeners and subscribers|^on a silent primary/
