import type { Query } from '../../base/driver/port.js'
import { invalidOption } from '../../base/options/schema.js'
import type { Outline } from '../../sql/outline.js'
import type { ExecutionParts } from '../operation.js'
import { currentFrame, type Scope, scopeIn } from '../scope/scope.js'
import { acting, innermost, levelOf, nest } from './ambient.js'
import type { Level } from './level.js'
import { readTransactionOptions } from './options.js'

const ROLLED_BACK = Symbol('rolled back')

/** Runs a query made on `sql` in the ambient transaction. */
export function join(parts: ExecutionParts, level: Level, query: Query, scope: Scope): void {
  if (parts.statements.of(query).outline.effects?.transaction) {
    query.reject(
      invalidOption(
        'a raw BEGIN, COMMIT or ROLLBACK would end the surrounding sql.transaction. Nest sql.transaction instead.',
      ),
    )
  } else acting(level, parts).submit(query, scope)
}

export interface JoinedReservation {
  submit(query: Query, scope: Scope): void
  release(): void
}

/**
 * What `sql.reserve` gives inside an ambient transaction: that transaction's own connection. Wrappers such as Kysely
 * send a raw BEGIN and COMMIT on it, which become a savepoint.
 */
export function joinedReservation(parts: ExecutionParts, level: Level): JoinedReservation {
  let open: { level: Promise<Level>; end: (commits: boolean) => Promise<unknown> } | null = null

  function begin(mode: string): Promise<Level> {
    let decide: (commits: boolean) => void
    const decided = new Promise<void>((resolve, reject) => {
      decide = (commits) => (commits ? resolve() : reject(ROLLED_BACK))
    })
    decided.catch(() => undefined)
    let ended: Promise<unknown>
    const opened = new Promise<Level>((resolve, reject) => {
      const parent = innermost(level, parts)
      ended = nest(parts, parent, readTransactionOptions(mode), () => {
        parent.delegate = levelOf(scopeIn(currentFrame(), parts))
        resolve(parent.delegate as Level)
        return decided
      })
      ended.catch(reject)
    })
    const end = (commits: boolean): Promise<unknown> => {
      open = null
      decide(commits)
      return ended.catch((error) => (commits ? Promise.reject(error) : undefined))
    }
    open = { level: opened, end }
    opened.catch(() => end(false))
    return opened
  }

  function control({ command, effects }: Outline, text: string): Promise<unknown> | null {
    if (effects?.transaction === 'open' && open === null && (command === 'BEGIN' || command === 'START'))
      return begin(text)
    if (effects?.transaction !== 'close' || command === 'PREPARE') return null
    const commits = command === 'COMMIT' || command === 'END'
    return open?.end(commits) ?? (commits ? null : Promise.resolve())
  }

  function submit(query: Query, scope: Scope): void {
    const { outline, text } = parts.statements.of(query)
    const reject = (error: unknown): void => query.reject(error)
    const controlled = outline.isSingle ? control(outline, text) : null
    if (controlled) controlled.then(() => query.resolveAs(outline.command), reject)
    else if (open) open.level.then((inner) => join(parts, inner, query, scope), reject)
    else join(parts, level, query, scope)
  }

  return { submit, release: () => void open?.end(false) }
}
