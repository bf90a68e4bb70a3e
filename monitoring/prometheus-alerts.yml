# Alert rules for the metrics of postgres-resolver/prometheus, with its default prefix.
# Add this file to rule_files in prometheus.yml. docs/runbook.md has the cures.
# Each rule gives one alert for a job, however many processes the job has.
groups:
  - name: postgres-resolver
    rules:
      - alert: PostgresResolverNoPrimary
        expr: min by (job) (postgres_resolver_has_primary) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} has no primary to write to"
          description: Writes wait and then fail with NO_PRIMARY. Run `postgres-resolver doctor` beside the application.

      - alert: PostgresResolverSplitBrain
        expr: max by (job) (postgres_resolver_split_brain) == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} sees several nodes that accept writes"
          description: Writes may be refused, or go to different nodes from different processes. Stop or demote all but one.

      - alert: PostgresResolverFailover
        expr: max by (job) (increase(postgres_resolver_failovers_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} has followed a new primary"
          description: With asynchronous replication the last writes may be lost. Rebuild the old primary as a standby.

      - alert: PostgresResolverNodeDown
        expr: min by (job, node) (postgres_resolver_node_up + postgres_resolver_node_drained) == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} cannot reach {{ $labels.node }}"
          description: The other nodes carry its load. `postgres-resolver doctor` says why it cannot be reached.

      - alert: PostgresResolverNodeExcluded
        expr: max by (job, node) (postgres_resolver_node_excluded) == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.node }} is up, and {{ $labels.job }} gives it no work"
          description: The node is past max_lag, fails its reads or holds other data. Its error in cluster.status() says which.

      - alert: PostgresResolverReplicaLag
        # Half of the default max_lag.
        expr: max by (job, node) (postgres_resolver_node_lag_seconds) > 5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.node }} is {{ $value | humanizeDuration }} behind the primary"
          description: Reads that must see recent writes use the primary. Past max_lag, all of its reads go elsewhere.

      - alert: PostgresResolverReadsFallBack
        expr: |
          sum by (job) (rate(postgres_resolver_fallbacks_total[5m]))
            / sum by (job) (rate(postgres_resolver_queries_total[5m])) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the queries of {{ $labels.job }} are reads that no replica could take"
          description: The primary carries them. cluster.report() names the statements and the reasons.

      - alert: PostgresResolverWriteLogDown
        expr: min by (job) (postgres_resolver_write_log_up) == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} cannot use its write log"
          description: Reads and writes are slower, and the primary gets more reads. Give the Redis URL to `postgres-resolver doctor`.

      - alert: PostgresResolverShedding
        expr: sum by (job) (rate(postgres_resolver_shed_total[5m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} refuses work with OVERLOADED"
          description: A node is at max_in_flight. Look for slow queries there, or add a replica.
