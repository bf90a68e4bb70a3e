import type { TextRow } from '../base/driver/port.js'
import type { SettingChange } from '../sql/setting-changes.js'
import { type Assignment, assigning, reading, Settings, setConfigCalls } from '../sql/settings.js'

/** Runs a statement of ours on the real connection. */
export type Run = (text: string) => Promise<TextRow[]>

/**
 * What a lazy connection's SETs have asked for. Statements normally get it for one transaction at a time, which is safe
 * behind a pooler. It is installed in the real connection's session only where that will not do.
 */
export class RememberedSettings {
  current: Settings | null = null
  /** Why a value that was set could not be read back. */
  failure: { readonly error: unknown } | null = null
  /** What the real connection's session has been given. Undefined for a value that is not known. */
  private readonly installed = new Map<string, string | undefined>()

  get isInstalled(): boolean {
    return this.installed.size > 0
  }

  get isEmpty(): boolean {
    return this.current === null && !this.isInstalled
  }

  /** Asks for the values that a text has just set. */
  async learn(run: Run, changes: readonly SettingChange[]): Promise<void> {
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
    this.current = Settings.of(null, [...kept, ...names.map((name, index): Assignment => [name, row[index] ?? null])])
  }

  /** The remembered values as a transaction has them now. Null where it has failed. */
  async peek(run: Run): Promise<Map<string, string | null> | null> {
    const names = [...(this.current?.values.keys() ?? [])]
    const [row] = names.length > 0 ? await run(reading(names)).catch(() => []) : []
    return row ? new Map(names.map((name, index) => [name, row[index] ?? null])) : null
  }

  /**
   * Outside a transaction, takes over what one or a function has left in the real session. A name at its default there
   * is forgotten only where it was reset: it had been installed, or `beforeCommit` shows the default too.
   */
  async reconcile(
    run: Run,
    wasInstalled: boolean,
    beforeCommit: ReadonlyMap<string, string | null> | null,
  ): Promise<void> {
    const names = [...new Set([...(this.current?.values.keys() ?? []), ...this.installed.keys()])]
    if (names.length === 0) return
    // The role is reset last, and all of it ends with the statement.
    names.sort((left, right) => Number(left === 'role') - Number(right === 'role'))
    const [row = []] = await run(
      `${reading(names)}, ${setConfigCalls(
        names.map((name) => [name, null]),
        true,
      )}`,
    )
    const changes = names.flatMap((name, index): Assignment[] => {
      const [value, byDefault] = [row[index] ?? '', row[names.length + index] ?? '']
      if (value !== byDefault) this.installed.set(name, value)
      else this.installed.delete(name)
      if (value !== byDefault) return value === this.current?.values.get(name) ? [] : [[name, value]]
      return wasInstalled || beforeCommit?.get(name) === byDefault ? [[name, null]] : []
    })
    this.current = Settings.of(this.current, changes)
  }

  /** Call when changes have run on the real connection, to stay. */
  expect(changes: readonly SettingChange[]): void {
    for (const { name } of changes)
      for (const each of name === null ? [...this.installed.keys()] : [name]) this.installed.set(each, undefined)
  }

  /** Outside a transaction only, since a rollback would undo it. */
  async install(run: Run): Promise<void> {
    const wanted = this.current?.values ?? new Map<string, string>()
    const names = [...new Set([...wanted.keys(), ...this.installed.keys()])]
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

  /** The names that the session has from us, and that nothing has changed since. */
  async stillInstalled(run: Run): Promise<string[]> {
    const names = [...this.installed.keys()]
    const [row = []] = names.length > 0 ? await run(reading(names)) : []
    return names.filter((name, index) => row[index] === this.installed.get(name))
  }

  /** Takes it all off the real connection. */
  async uninstall(run: Run): Promise<void> {
    const assignments = [...this.installed.keys()].map((name): Assignment => [name, null]).reverse()
    this.installed.clear()
    if (assignments.length > 0) await run(assigning(assignments, false))
  }

  /** Call when the real session has been discarded or let go, and with it whatever was installed. */
  onSessionGone(): void {
    if (this.isInstalled) this.installed.clear()
  }
}
