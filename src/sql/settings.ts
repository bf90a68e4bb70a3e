/** A string constant that the server reads alike whatever `standard_conforming_strings` is. */
export function quoteLiteral(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`
}

/** A name, and its value or null for the connection's default. */
export type Assignment = readonly [name: string, value: string | null]

/** Calls for a select list. The order matters, since a role may or may not be allowed to set what follows it. */
export function setConfigCalls(assignments: readonly Assignment[], isLocal: boolean): string {
  const call = ([name, value]: Assignment): string =>
    `pg_catalog.set_config(${quoteLiteral(name)}, ${value === null ? 'null' : quoteLiteral(value)}, ${isLocal})`
  return assignments.map(call).join(', ')
}

export function assigning(assignments: readonly Assignment[], isLocal: boolean): string {
  return `select ${setConfigCalls(assignments, isLocal)}`
}

const PLAIN_NAME = /^[a-z_]\w{0,62}(\.[a-z_]\w{0,62})*$/
/** SET quotes each item of a list setting, whereas `set_config` takes the list as written. */
const LISTS = /^(search_path|temp_tablespaces|\w+_preload_libraries)$/
const LIST_ITEM = /\s*(?:"((?:[^"]|"")+)"|([a-z_$][a-z\d_$]*))\s*(?:,(?!\s*$)|$)/gy

/** Uses SET LOCAL wherever that means the same as `set_config`, since a SELECT would take the transaction's snapshot. */
function setLocal([name, value]: readonly [string, string]): string {
  const matches = LISTS.test(name) ? [...value.matchAll(LIST_ITEM)] : null
  const items = matches?.map(([, quoted, bare]) => quoted?.replaceAll('""', '"') ?? bare ?? '') ?? [value]
  const isWhole = matches === null || (value !== '' && matches.map(([all]) => all).join('') === value)
  if (!PLAIN_NAME.test(name) || !isWhole) return assigning([[name, value]], true)
  return `set local "${name.replaceAll('.', '"."')}" to ${items.map(quoteLiteral).join(', ')}`
}

/** A SELECT whose single row has the present value of each name. */
export function reading(names: readonly string[]): string {
  return `select ${names.map((name) => `pg_catalog.current_setting(${quoteLiteral(name)}, true)`).join(', ')}`
}

/** Run-time parameters by their names in lower case, `role` among them. An instance is immutable. */
export class Settings {
  private statement: string | null = null
  private merged: { readonly under: Settings; readonly result: Settings } | null = null

  private constructor(readonly values: ReadonlyMap<string, string>) {}

  /** Null where no setting is left. A null value removes its name, and any other value moves its name to the end. */
  static of(base: Settings | null, assignments: Iterable<Assignment>): Settings | null {
    const values = new Map(base?.values)
    for (const [name, value] of assignments) {
      values.delete(name)
      if (value !== null) values.set(name, value)
    }
    return values.size > 0 ? new Settings(values) : null
  }

  /** `over` wins. The same two give the same object, so that a connection can tell that it has them already. */
  static merge(under: Settings | null, over: Settings | null): Settings | null {
    if (under === null || over === null) return over ?? under
    if (over.merged?.under !== under) over.merged = { under, result: Settings.of(under, over.values) as Settings }
    return over.merged.result
  }

  /** Commands that apply the settings until the end of a transaction of the user's, which may yet lock a table or choose its isolation. */
  get localCommands(): string[] {
    return [...this.values].map(setLocal)
  }

  /** A statement that applies the settings until the end of a transaction of ours. */
  get localStatement(): string {
    this.statement ??= `select ${setConfigCalls([...this.values], true)}`
    return this.statement
  }
}

/** As the server folds the name of a setting. */
export function lowerCase(name: string): string {
  return name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
}
