import type { Prelude } from '../base/driver/port.js'
import type { ResolverError } from '../base/errors.js'
import { invalidOption } from '../base/options/schema.js'
import type { FreshnessCheck } from '../consistency/freshness.js'
import type { Settings } from '../sql/settings.js'

/** What goes ahead of a query that is in no transaction. The settings end with the one that is opened for them. */
export function preludeOf(check: FreshnessCheck | null, settings: Settings | null, onlyReads: boolean): Prelude | null {
  if (check === null && settings === null) return null
  return {
    statements: [...(check ? [check.statement] : []), ...(settings ? [settings.localStatement] : [])],
    afterBegin: settings && !check ? () => settings.localCommands : undefined,
    opensTransaction: true,
    onlyReads,
    accepts: check && ((rows) => check.accepts(rows)),
  }
}

export function settingsWouldLapse(why: string): ResolverError {
  return invalidOption(
    `this must run under a role, settings or read-only mode that last for one transaction, and ${why}. Use sql.begin, or send BEGIN and COMMIT by themselves on a reserved connection. Nothing was sent.`,
  )
}
