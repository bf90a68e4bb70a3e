import pg from 'pg'
import type { Connection, OnLost, TextRow } from '../../../base/driver/port.js'
import { ignore } from '../../../base/errors.js'
import { queueMicrotask } from '../../../base/time.js'
import type { Backend, BackendOwner, Exchange } from './backend.js'
import { usedAfterEnd } from './errors.js'
import { runOn, type Target } from './target.js'

type Body = (connection: Connection) => Promise<unknown>

/** A connection that has been taken out of its pool, for a transaction or a reservation. */
export class HeldConnection implements Connection, Target, BackendOwner {
  readonly rollsBackOnRelease = true
  readonly outcomes = {}
  private readonly pool: BackendOwner
  private isReleased = false
  private savepoints = 0

  constructor(
    readonly backend: Backend,
    readonly endpoint: object,
    private readonly onLost: OnLost,
  ) {
    this.pool = backend.owner
    backend.owner = this
  }

  send(exchange: Exchange): void {
    if (this.isReleased) queueMicrotask(() => exchange.fail(usedAfterEnd()))
    else this.backend.send(exchange)
  }

  withdraw(exchange: Exchange): void {
    this.backend.withdraw(exchange)
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOn(this, text, values)
  }

  transact(mode: string, body: Body): Promise<unknown> {
    return this.enclose(`begin ${mode.replace(/[^a-z ,]/gi, '')}`, body, 'commit', 'rollback')
  }

  savepoint(name: string | null, body: Body): Promise<unknown> {
    const savepoint = `savepoint ${pg.escapeIdentifier(`s${this.savepoints++}${name ? `_${name}` : ''}`)}`
    return this.enclose(savepoint, body, `release ${savepoint}`, `rollback to ${savepoint}; release ${savepoint}`)
  }

  release(): void {
    if (this.isReleased) return
    this.isReleased = true
    if (this.backend.isIdle && !this.backend.isGone) this.onIdle(this.backend)
  }

  onIdle(backend: Backend): void {
    if (!this.isReleased) return
    backend.owner = this.pool
    this.pool.onIdle(backend)
  }

  onGone(backend: Backend, error: Error | null): void {
    this.pool.onGone(backend, error)
    if (error === null || this.isReleased) return
    this.onLost(error)
    backend.lastCaller?.onIdleLoss(this.endpoint, error)
  }

  private async enclose(opening: string, body: Body, keep: string, undo: string): Promise<unknown> {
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
