import type { Handle } from '../adapters/postgres-js/internals.js'
import { disposable } from '../adapters/postgres-js/lease.js'
import type { Submission } from '../adapters/postgres-js/submission.js'
import type { Engine } from '../execution/engine.js'
import { invalidOption } from '../options/schema.js'
import { currentFrame, type Scope, scopeIn } from '../scope/scope.js'
import type { Outline } from '../statement/outline.js'
import { acting, innermost, levelOf, nest } from './ambient.js'
import { surfaceFor } from './handles.js'
import type { Level } from './level.js'
import { readTransactionOptions } from './options.js'

const ROLLED_BACK = Symbol('rolled back')

/** Runs a query made on `sql` in the ambient transaction. */
export function join(engine: Engine, level: Level, submission: Submission, scope: Scope): void {
  if (engine.statements.of(submission).outline.effects?.transaction) {
    submission.reject(
      invalidOption(
        'a raw BEGIN, COMMIT or ROLLBACK would end the surrounding sql.transaction. Nest sql.transaction instead.',
      ),
    )
  } else acting(level, engine).submit(submission, scope)
}

/**
 * What `sql.reserve` gives inside an ambient transaction: that transaction's own connection. Wrappers such as Kysely
 * send a raw BEGIN and COMMIT on it, which become a savepoint.
 */
export function joinedReservation(engine: Engine, level: Level): Handle {
  let open: { level: Promise<Level>; end: (commits: boolean) => Promise<unknown> } | null = null

  function begin(mode: string): Promise<Level> {
    let decide: (commits: boolean) => void
    const decided = new Promise<void>((resolve, reject) => {
      decide = (commits) => (commits ? resolve() : reject(ROLLED_BACK))
    })
    decided.catch(() => undefined)
    let ended: Promise<unknown>
    const opened = new Promise<Level>((resolve, reject) => {
      const parent = innermost(level, engine)
      ended = nest(engine, parent, readTransactionOptions(mode), () => {
        parent.delegate = levelOf(scopeIn(currentFrame(), engine))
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

  const handle = surfaceFor(engine.template, engine, (submission, scope) => {
    const { outline, text } = engine.statements.of(submission)
    const reject = (error: unknown): void => submission.reject(error)
    const controlled = outline.isSingle ? control(outline, text) : null
    if (controlled)
      controlled.then(() => submission.resolve(Object.assign([], { command: outline.command, count: null })), reject)
    else if (open) open.level.then((inner) => join(engine, inner, submission, scope), reject)
    else join(engine, level, submission, scope)
  })
  const release = (): void => void open?.end(false)
  handle.release = release
  disposable(handle, release, true)
  return handle
}
