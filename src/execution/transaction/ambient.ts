import { isServerError } from '../../base/driver/faults.js'
import type { Connection, Handle } from '../../base/driver/port.js'
import { codeOf } from '../../base/errors.js'
import { invalidOption } from '../../base/options/schema.js'
import { clearTimeout, jitteredBackoff, setTimeout } from '../../base/time.js'
import type { Target } from '../dispatch/target.js'
import { TransactionLease, transactionEnded } from '../lease/transaction-lease.js'
import type { ExecutionParts } from '../operation.js'
import type { RoutedConnection } from '../routed-connection.js'
import { watchBudget } from '../scope/budget.js'
import { checkFunction } from '../scope/options.js'
import { currentFrame, extend, runInFrame, type Scope, scopeIn, startedInFrame } from '../scope/scope.js'
import { type Callback, handleFor, readSavepointArguments } from './handles.js'
import { type Hook, Level } from './level.js'
import { modeOf, readTransactionOptions, type TransactionOptions } from './options.js'

const RETRYABLE = new Set(['40001', '40P01'])
const FIRST_RETRY = 10
const LONGEST_RETRY = 1000

/** One run of a level's function. `spared` is the error that `commit_on` chose. */
interface LevelRun {
  level: Level | null
  spared: { error: unknown } | null
}

export function levelOf(scope: Scope): Level | null {
  return scope.transaction instanceof Level ? scope.transaction : null
}

/** The innermost level around the running code, if it lies within `level`. Queueing behind that level would be a deadlock. */
export function innermost(level: Level, parts: ExecutionParts): Level {
  const current = levelOf(scopeIn(currentFrame(), parts))
  return current?.isOpen && current.isWithin(level) ? current : level
}

/** The level that takes the work of the running code. */
export function acting(level: Level, parts: ExecutionParts): Level {
  return innermost(level, parts).acting
}

/**
 * Checks a connection out for one run of a transaction, and gives it back when that run has ended, before any hook.
 * `isPrimaryOnly` is for a connection whose login no replica shares.
 */
export type CheckOut = (
  createLease: (connection: RoutedConnection, isPrimaryOnly: boolean) => TransactionLease,
) => Promise<unknown>

/** An outermost `sql.transaction`. Without `checkOut`, it takes a connection from a node's pool. */
export async function transact(
  parts: ExecutionParts,
  scope: Scope,
  target: Target,
  options: TransactionOptions,
  callback: Callback,
  checkOut: CheckOut | null,
): Promise<unknown> {
  for (let attempt = 0; ; attempt++) {
    const run: LevelRun = { level: null, spared: null }
    const createLease = (owner: RoutedConnection | null, isPrimaryOnly: boolean): TransactionLease => {
      const body = (connection: Connection): Promise<unknown> =>
        enter(parts, new Level(lease, connection, options.isolation, null), run, options, callback)
      const lease = new TransactionLease(parts, scope, isPrimaryOnly ? 'primary' : target, modeOf(options), body, owner)
      return lease
    }
    let result: unknown
    try {
      result = await (checkOut ? checkOut(createLease) : createLease(null, false).start())
    } catch (error) {
      // Where the answer to a COMMIT was lost, neither kind of hook would be telling the truth.
      await runHooks(parts, run.level, run.level?.lease.isOutcomeUnknown(error) ? null : 'rollback')
      if (!isRetryable(error) || attempt >= (options.retries ?? 0)) throw error
      await pause(jitteredBackoff(attempt, FIRST_RETRY, LONGEST_RETRY), scope)
      continue
    }
    const fate = run.level?.fate
    await runHooks(parts, run.level, fate === 'prepared' ? null : fate ? 'rollback' : 'commit')
    if (run.spared) throw run.spared.error
    return result
  }
}

/** A `transaction`, `begin` or `savepoint` inside an ambient transaction. */
export async function nest(
  parts: ExecutionParts,
  parent: Level,
  options: TransactionOptions,
  callback: Callback,
  name: string | null = null,
): Promise<unknown> {
  const frame = currentFrame()
  const run: LevelRun = { level: null, spared: null }
  const body = async (connection: Connection): Promise<unknown> => {
    const level = new Level(parent.lease, connection, parent.isolation, parent)
    return runInFrame(frame, () =>
      enter(parts, level, run, options, (handle) => withinMode(handle, level, options, callback)),
    )
  }
  let isKept = false
  try {
    const result = await parent.nest(name, scopeIn(frame, parts).budget, body)
    isKept = run.level?.fate !== 'rolled-back'
    if (run.spared) throw run.spared.error
    return result
  } finally {
    const { commit = [], rollback = [], always = [] } = run.level?.hooks ?? {}
    parent.hooks.always.push(...always, ...(isKept ? [] : rollback))
    parent.hooks.commit.push(...(isKept ? commit : []))
    parent.hooks.rollback.push(...(isKept ? rollback : []))
  }
}

async function withinMode(
  handle: Handle,
  level: Level,
  { isolation, read_only }: TransactionOptions,
  callback: Callback,
): Promise<unknown> {
  if (isolation) {
    const actual = level.isolation ?? (await level.runOwn('show transaction_isolation'))[0]?.[0]
    if (isolation !== actual) {
      throw invalidOption(
        `a nested transaction is a savepoint, which cannot change the isolation level from ${actual} to ${isolation}. Set it on the outermost one.`,
      )
    }
  }
  if (!read_only) return callback(handle)
  // Releasing a savepoint restores the access mode, and the driver never releases its own.
  await level.runOwn('savepoint read_only; set transaction read only')
  const restore = (): Promise<unknown> => level.drain().then(() => level.runOwn('release savepoint read_only'))
  try {
    const returned = callback(handle)
    const result = await (Array.isArray(returned) ? Promise.all(returned) : returned)
    await restore()
    return result
  } catch (error) {
    await restore().catch(() => undefined)
    throw error
  }
}

function enter(
  parts: ExecutionParts,
  level: Level,
  run: LevelRun,
  options: TransactionOptions,
  callback: Callback,
): Promise<unknown> {
  run.level = level
  const frame = currentFrame()
  const scope = scopeIn(frame, parts)
  const inner = extend(frame, parts, { ...scope, transaction: level })
  const body = async (): Promise<unknown> => {
    try {
      return await startedInFrame(inner, () => callback(ambientHandle(parts, level)))
    } catch (error) {
      if (options.commit_on?.(error) !== true) throw error
      run.spared = { error }
      return undefined
    }
  }
  // The outermost level's budget is watched by its lease.
  return level.run(body, level.parent && scope.budget)
}

/** The handle of `sql.transaction`. Queries on the handle queue with those on `sql`. */
export function ambientHandle(parts: ExecutionParts, level: Level): Handle {
  const handle = handleFor(parts, (query, scope) => acting(level, parts).submit(query, scope))
  const begin = async (...args: unknown[]): Promise<unknown> => {
    checkFunction('transaction', args.at(-1))
    return nest(
      parts,
      acting(level, parts),
      readTransactionOptions(args.length > 1 ? args[0] : {}),
      args.at(-1) as Callback,
    )
  }
  const register = (kind: 'commit' | 'rollback') => (hook: Hook) => {
    checkFunction(kind === 'commit' ? 'afterCommit' : 'afterRollback', hook)
    if (!level.isOpen) throw transactionEnded()
    acting(level, parts).hooks[kind].push(hook)
  }
  const decide = (member: 'rollback' | 'prepare', fate: Level['fate']): void => {
    const native = level.connection.outcomes[member]
    if (typeof native !== 'function') return
    handle[member] = (...args: unknown[]) => {
      const result = native(...args)
      ;(fate === 'prepared' ? level.outermost : level).fate = fate
      return result
    }
  }
  decide('rollback', 'rolled-back')
  decide('prepare', 'prepared')
  return Object.assign(handle, {
    begin,
    transaction: begin,
    savepoint: (...args: unknown[]) => {
      const [name, callback] = readSavepointArguments(args)
      return nest(parts, acting(level, parts), {}, callback, name)
    },
    afterCommit: register('commit'),
    afterRollback: register('rollback'),
  })
}

/** The outcome is settled by now, so a hook's error is reported and changes nothing. */
async function runHooks(
  parts: ExecutionParts,
  level: Level | null,
  outcome: 'commit' | 'rollback' | null,
): Promise<void> {
  if (level === null) return
  for (const hook of [...level.hooks.always, ...(outcome ? level.hooks[outcome] : [])]) {
    try {
      await hook()
    } catch (error) {
      parts.telemetry.warn(
        'hook',
        `an afterCommit or afterRollback hook failed with ${codeOf(error) ?? (error as Error | null)?.name ?? 'an error'}.`,
      )
    }
  }
}

/** An ORM may have wrapped the server's error in its own. */
function isRetryable(error: unknown): boolean {
  const cause = error instanceof Error && !isServerError(error) ? error.cause : error
  return RETRYABLE.has(codeOf(error) ?? '') || RETRYABLE.has(codeOf(cause) ?? '')
}

function pause(delay: number, { budget }: Scope): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      clearTimeout(timer)
      stopWatching?.()
      resolve()
    }
    const timer = setTimeout(done, delay)
    const stopWatching = budget && watchBudget(budget, done)
  })
}
