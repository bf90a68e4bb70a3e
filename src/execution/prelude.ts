import type { FreshnessCheck } from '../consistency/freshness.js'
import type { Prelude } from '../driver/port.js'

/** What goes ahead of a query on the pool. */
export function preludeOf(check: FreshnessCheck | null): Prelude | null {
  return (
    check && {
      statements: [check.statement],
      opensTransaction: true,
      onlyReads: true,
      accepts: (rows) => check.accepts(rows),
    }
  )
}
