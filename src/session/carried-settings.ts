import type { Query, QueryTarget } from '../base/driver/port.js'
import { keepingAlive } from '../base/time.js'
import type { Statement } from '../routing/statement-cache.js'
import { lowerCase, settingChangesOf } from '../sql/setting-changes.js'
import { type Assignment, reading, Settings, setConfigCalls } from '../sql/settings.js'

/** Past this many, a SET keeps the client on the primary. */
const MAX_NAMES = 100

const CHANGES_NONE = new Set(['SELECT', 'WITH', 'INSERT', 'UPDATE', 'DELETE', 'BEGIN'])

/** What plain SETs have left on a pool's one connection. Reads take it along to the replicas. */
export class CarriedSettings {
  /** As the connection last reported them. */
  settings: Settings | null = null
  /** Whether it has to be asked again before a read leaves it. */
  isStale = false
  private readonly names = new Set<string>()

  constructor(private readonly primary: () => QueryTarget | null) {}

  /** The names that a statement sets, if it is a plain SET. */
  namesSetBy(statement: Statement, query: Query): string[] | null {
    if (statement.outline.command !== 'SET' || this.names.size >= MAX_NAMES) return null
    const changes = settingChangesOf(statement, (position) => query.parameters.given(position))
    return changes?.flatMap(({ name }) => name ?? []) ?? null
  }

  /** Call when any statement that may write has ended on the primary. `names` are those that it has set. */
  note({ outline }: Statement, names: readonly string[] | null, succeeded: boolean): void {
    if (succeeded && outline.isSingle && outline.effects?.discards) {
      this.names.clear()
      this.settings = null
    }
    for (const name of (succeeded && names) || []) this.names.add(name)
    const mayChange = !outline.isSingle || !CHANGES_NONE.has(outline.command)
    this.isStale = this.names.size > 0 && (this.isStale || mayChange)
  }

  /** Whether a setting that was found on the connection is one of these. Its value is then asked for again. */
  covers(name: string): boolean {
    const isCarried = this.names.has(lowerCase(name))
    this.isStale ||= isCarried
    return isCarried
  }

  /** Resolves to whether the values are known. Never rejects. */
  async refresh(): Promise<boolean> {
    const names = [...this.names]
    const asked = this.primary()?.run(reading(names))
    const [row] = (asked && (await keepingAlive(asked).catch(() => null))) ?? []
    if (row === undefined) return false
    this.settings = Settings.of(
      null,
      names.map((name, index): Assignment => [name, row[index] ?? null]),
    )
    this.isStale = false
    return true
  }

  /** Has a new connection's first statement set them too. Reads on replicas do not keep the old one from idling out. */
  restoring(statement: string): string {
    // Values that may have been replaced since are lost with their connection, as on a plain client.
    const settings = this.isStale ? null : this.settings
    return settings
      ? `select first.*, ${setConfigCalls([...settings.values], false)} from (${statement}) first`
      : statement
  }
}
