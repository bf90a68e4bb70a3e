import type { Catalog } from '../routing/catalog/catalog.js'
import type { PrimaryState } from '../routing/router.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import type { Effects } from '../sql/effects.js'
import type { Name } from '../sql/name.js'

/** Past this many names, every read stays on the primary. */
const MAX_NAMES = 10_000

/** The names of the temporary tables, views and sequences that statements have made. */
export class TemporaryTables {
  isOverfull = false
  private readonly names = new Set<string>()

  constructor(private readonly onChange: (() => void) | null = null) {}

  get isEmpty(): boolean {
    return this.names.size === 0
  }

  get all(): string[] {
    return [...this.names]
  }

  has(name: string): boolean {
    return this.names.has(name)
  }

  add({ temporary, renamed }: Pick<Effects, 'temporary' | 'renamed'>): void {
    const newNames = renamed.flatMap(([from, to]) => (this.has(from) || temporary.includes(from) ? [to] : []))
    for (const name of [...temporary, ...newNames]) {
      if (this.has(name)) continue
      if (this.names.size < MAX_NAMES) this.names.add(name)
      else this.isOverfull = true
      this.onChange?.()
    }
  }

  remove(names: readonly string[]): void {
    for (const name of names) if (this.names.delete(name)) this.onChange?.()
    if (this.isEmpty) this.isOverfull = false
  }
}

/** What routing has to know of this client's own doings: its DDL, and the temporary tables on its pooled connections. */
export class PoolObjects implements PrimaryState {
  catalogChanges = 0
  readonly temporary = new TemporaryTables(() => this.catalog.epoch++)

  constructor(private readonly catalog: Catalog) {}

  objectionTo({ kind, schema, name }: Name): Verdict | undefined {
    const isTemporary = kind === 'relation' && schema === null && this.temporary.has(name)
    return isTemporary ? toPrimary('relation', `${name} is temporary`) : undefined
  }

  /** `regclass` names a table in a string or a parameter, where it cannot be seen. */
  objectionToText(text: string): Verdict | null {
    const mayNameOne = !this.temporary.isEmpty && /regclass/i.test(text)
    return mayNameOne ? toPrimary('relation', 'regclass may name a temporary table', false) : null
  }

  forgetCatalog(): void {
    this.catalogChanges++
    this.catalog.forget()
  }
}
