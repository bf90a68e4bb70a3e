/** The suites that also run on the pg adapter. */
export const SHARED_SUITES = [
  'test/cluster/{identity,maintenance,outage,recovery,shared-address}.test.ts',
  'test/consistency/{guarantees,writes}.test.ts',
  'test/differential/differential.test.ts',
  'test/execution/failover-{reads,writes}.test.ts',
  'test/footprint/related.test.ts',
  'test/routing/cases.test.ts',
]

/** Their tests of what only postgres.js has. */
export const ONLY_POSTGRES_JS = new RegExp(
  [
    // `subscribe`, and listeners that move to a new primary.
    'listen or subscribe callback|moves listeners and subscribers',
    // A query that waits for a connection while both are reserved. On pg it waits for a client, which is never released.
    '^on a silent primary ends when another is promoted',
    // Serializers, transforms, helpers that are expanded late, and the libraries' adapters for postgres.js.
    "^a serializer, a typed parameter|^the driver's BigInt type|array and helper that change|^Drizzle and Kysely get",
  ].join('|'),
)
