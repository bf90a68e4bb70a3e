import type { Connection, TextRow, Withdrawable } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { queueMicrotask } from '../../../base/time.js'
import { type Backend, type Job, type JobTarget, runOn, type TransactionStatus } from './backend.js'
import { usedAfterEnd } from './errors.js'

export type TransactionBody = (connection: Connection) => Promise<unknown>

/** A backend as the core holds it: a client's own connection, or one that was taken out of a node's pool. */
export class PgConnection implements Connection, JobTarget {
  readonly rollsBackOnRelease: boolean
  readonly outcomes = {}
  /** Set when the backend has gone back to its pool, where it may be another caller's. */
  isReturned = false
  private savepoints = 0

  constructor(
    readonly backend: Backend,
    readonly release: () => void,
    private readonly target: JobTarget = backend,
  ) {
    this.rollsBackOnRelease = backend.isShared
  }

  get transactionStatus(): TransactionStatus {
    return this.backend.status
  }

  send(job: Job): void {
    if (this.isReturned) queueMicrotask(() => job.fail(usedAfterEnd()))
    else this.target.send(job)
  }

  withdraw(job: Job): void {
    this.target.withdraw(job)
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOn(this, { text, values })
  }

  /** Runs `body` in a transaction, and then releases the connection. */
  transact(mode: string, body: TransactionBody): Promise<unknown> {
    return this.enclose(`begin ${mode.replace(/[^a-z ,]/gi, '')}`, body, 'commit', 'rollback').finally(this.release)
  }

  savepoint(name: string | null, body: TransactionBody): Promise<unknown> {
    const identifier = this.backend.driver.escapeIdentifier(`s${this.savepoints++}${name ? `_${name}` : ''}`)
    const savepoint = `savepoint ${identifier}`
    return this.enclose(savepoint, body, `release ${savepoint}`, `rollback to ${savepoint}; release ${savepoint}`)
  }

  private async enclose(opening: string, body: TransactionBody, keep: string, undo: string): Promise<unknown> {
    const { backend } = this
    await this.run(opening)
    let result: unknown
    try {
      result = await body(this)
      // The server would answer a COMMIT of a failed transaction with a rollback, and no error.
      if (!backend.isIdle) await this.run('')
      if (backend.status === 'E') throw backend.failure
    } catch (error) {
      await this.run(undo).catch(ignore)
      throw error
    }
    await this.run(keep)
    return result
  }
}

/** A transaction on the connection that `request` gives. It can be withdrawn for as long as the request can. */
export function transactOn(
  request: Withdrawable<PgConnection>,
  mode: string,
  body: TransactionBody,
): Withdrawable<unknown> {
  const outcome = request.then((connection) => connection.transact(mode, body))
  return Object.assign(outcome, { cancel: request.cancel })
}
