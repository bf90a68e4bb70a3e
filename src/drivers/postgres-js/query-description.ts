import { CONTEXT, type Query, type Settings } from './internals.js'
import { isStatic, textOf } from './text.js'

/** What the port asks about a query that is the same for every attempt to run it. */
export class QueryDescription {
  constructor(
    protected readonly query: Query,
    protected readonly settings: Settings,
  ) {}

  get context(): unknown {
    return this.query[CONTEXT]
  }

  get callSite(): object | null {
    const { query } = this
    return query.tagged && isStatic(query, this.settings) ? query.strings : null
  }

  text(isEnough: (skeleton: string) => boolean): string {
    return textOf(this.query, this.settings, isEnough)
  }

  rowCountOf(result: unknown): number | null {
    // The server counts only the rows of a cursor's last batch.
    if (this.query.cursorFn) return null
    return (result as { count?: number | null } | null)?.count ?? null
  }

  get isStream(): boolean {
    return this.query.streaming === true
  }

  get onlyDescribes(): boolean {
    return this.query.onlyDescribe === true
  }

  get hasCallbacks(): boolean {
    return this.query.cursorFn !== undefined || this.query.forEachFn !== undefined
  }
}
