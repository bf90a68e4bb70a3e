import type { TextRow } from '../driver/port.js'
import type { SettingChange } from '../statement/setting-changes.js'
import { type Assignment, assigning, reading, Settings } from '../statement/settings.js'

/** Runs a statement of ours on the real connection. */
export type Run = (text: string) => Promise<TextRow[]>

/**
 * What a lazy connection's SETs have asked for. Statements normally get it for one transaction at a time, which is safe
 * behind a pooler. It is installed in the real connection's session only where that will not do.
 */
export class RememberedSettings {
  current: Settings | null = null
  /** What the real connection's session has been given. Undefined for a value that is not known. */
  private readonly installed = new Map<string, string | undefined>()

  get isInstalled(): boolean {
    return this.installed.size > 0
  }

  /** Asks for the values that a text has just set. The result takes effect with `adopt`. */
  async read(run: Run, changes: readonly SettingChange[]): Promise<Settings | null> {
    const kept = new Map<string, string | null>(this.current?.values)
    const asked = new Set<string>()
    for (const { name, isReset } of changes) {
      // RESET ALL leaves the role as it is.
      for (const each of name === null ? [...kept.keys()].filter((known) => known !== 'role') : [name]) {
        kept.set(each, null)
        asked[isReset ? 'delete' : 'add'](each)
      }
    }
    const names = [...asked]
    const [row = []] = names.length > 0 ? await run(reading(names)) : []
    return Settings.of(null, [...kept, ...names.map((name, index): Assignment => [name, row[index] ?? null])])
  }

  adopt(settings: Settings | null): void {
    this.current = settings
  }

  /** Call before changes run on the real connection, to stay. */
  expect(changes: readonly SettingChange[]): void {
    for (const { name } of changes)
      for (const each of name === null ? [...this.installed.keys()] : [name]) this.installed.set(each, undefined)
  }

  /** Outside a transaction only, since a rollback would undo it. */
  async install(run: Run): Promise<void> {
    const wanted = this.current?.values ?? new Map<string, string>()
    const names = [...new Set([...this.installed.keys(), ...wanted.keys()])]
    const differs = (name: string): boolean => !wanted.has(name) || wanted.get(name) !== this.installed.get(name)
    const assignments = names.filter(differs).map((name): Assignment => [name, wanted.get(name) ?? null])
    if (assignments.length === 0) return
    for (const [name] of assignments) this.installed.set(name, undefined)
    await run(assigning(assignments, false))
    for (const [name, value] of assignments) {
      if (value === null) this.installed.delete(name)
      else this.installed.set(name, value)
    }
  }

  /** Takes it all off the real connection, or with no `run` notes that the connection has none of it. */
  async uninstall(run: Run | null): Promise<void> {
    const assignments = [...this.installed.keys()].map((name): Assignment => [name, null])
    this.installed.clear()
    if (assignments.length > 0) await run?.(assigning(assignments, false))
  }
}
