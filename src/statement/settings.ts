/** A string constant that the server reads alike whatever `standard_conforming_strings` is. */
export function quoteLiteral(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`
}

/** A name, and its value or null for the connection's default. */
export type Assignment = readonly [name: string, value: string | null]

/** Calls for a select list. The role is changed last, since the new one may not be allowed to set the others. */
export function setConfigCalls(assignments: readonly Assignment[], isLocal: boolean): string {
  const isRole = ([name]: Assignment): boolean => name === 'role'
  return [...assignments.filter((each) => !isRole(each)), ...assignments.filter(isRole)]
    .map(
      ([name, value]) =>
        `pg_catalog.set_config(${quoteLiteral(name)}, ${value === null ? 'null' : quoteLiteral(value)}, ${isLocal})`,
    )
    .join(', ')
}

/** One statement that makes the assignments, as the role that logged in. */
export function assigning(assignments: readonly Assignment[], isLocal: boolean): string {
  const changesRole = assignments.length > 1 && assignments.some(([name]) => name === 'role')
  const reset = changesRole ? `${setConfigCalls([['role', null]], isLocal)}, ` : ''
  return `select ${reset}${setConfigCalls(assignments, isLocal)}`
}

/** One statement whose one row has the present value of each name. */
export function reading(names: readonly string[]): string {
  return `select ${names.map((name) => `pg_catalog.current_setting(${quoteLiteral(name)}, true)`).join(', ')}`
}

/** Run-time parameters by their names in lower case, `role` among them. It never changes. */
export class Settings {
  private statement: string | null = null
  private merged: { readonly under: Settings; readonly result: Settings } | null = null

  private constructor(readonly values: ReadonlyMap<string, string>) {}

  /** Null where none is left. A null value takes its name out. */
  static of(base: Settings | null, assignments: Iterable<Assignment>): Settings | null {
    const values = new Map(base?.values)
    for (const [name, value] of assignments) {
      if (value === null) values.delete(name)
      else values.set(name, value)
    }
    return values.size > 0 ? new Settings(values) : null
  }

  /** `over` wins. The same two give the same object, so that a connection can tell that it has them already. */
  static merge(under: Settings | null, over: Settings | null): Settings | null {
    if (under === null || over === null) return over ?? under
    if (over.merged?.under !== under) over.merged = { under, result: Settings.of(under, over.values) as Settings }
    return over.merged.result
  }

  /** Sets them all until the end of a transaction that has just begun. */
  get localStatement(): string {
    this.statement ??= `select ${setConfigCalls([...this.values], true)}`
    return this.statement
  }
}
