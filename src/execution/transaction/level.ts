import type { Connection, Query, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { nextTurn } from '../../base/time.js'
import { type TransactionLease, transactionEnded } from '../lease/transaction-lease.js'
import { spentError, watchBudget, withinBudget } from '../scope/budget.js'
import type { Budget, Scope } from '../scope/scope.js'
import { TurnQueue } from '../turn-queue.js'
import type { Isolation } from './options.js'

export type Hook = () => unknown

export interface Hooks {
  commit: Hook[]
  rollback: Hook[]
  /** The rollback hooks of savepoints that were rolled back, which run however the transaction ends. */
  always: Hook[]
}

/** An ambient transaction, or one savepoint in it. */
export class Level {
  readonly hooks: Hooks = { commit: [], rollback: [], always: [] }
  /** Set where the handle's own `rollback` or `prepare` has decided the outcome. */
  fate: 'rolled-back' | 'prepared' | null = null
  /** A savepoint that a wrapper opened with a raw BEGIN. The code inside that savepoint still runs in this level's async context. */
  delegate: Level | null = null
  /** A savepoint has the connection to itself, since rolling back to it would undo whatever else had been sent. */
  private readonly turns = new TurnQueue()
  private isEnded = false
  private hasCopied = false
  private pendingChildren = 0
  private child: Level | null = null
  private interrupt: (error: unknown) => void = ignore

  constructor(
    readonly lease: TransactionLease,
    readonly connection: Connection,
    readonly isolation: Isolation | undefined,
    readonly parent: Level | null,
  ) {
    if (parent) parent.child = this
  }

  get isOpen(): boolean {
    return !this.isEnded && !this.lease.isDone && (this.parent?.isOpen ?? true)
  }

  get outermost(): Level {
    return this.parent?.outermost ?? this
  }

  /** Where the work of code at this level goes. */
  get acting(): Level {
    return this.delegate?.isOpen ? this.delegate.acting : this
  }

  isWithin(other: Level): boolean {
    return this === other || this.parent?.isWithin(other) === true
  }

  submit(query: Query, scope: Scope): void {
    if (!this.isOpen) {
      query.reject(transactionEnded())
      return
    }
    this.hasCopied ||= query.isStream
    const turn = this.turns.enter()
    const start = (): void => {
      if (!this.isOpen) query.reject(transactionEnded())
      if (query.stopped) {
        turn.end()
        return
      }
      this.lease.run(query, this.connection, scope, () => turn.end())
      turn.allowOverlap()
    }
    const ahead = turn.claim('write')
    if (ahead === null) {
      start()
      return
    }
    const { budget } = scope
    const stopWatching =
      budget && watchBudget(budget, () => query.reject(spentError(budget, 'before this query was sent')))
    void ahead.then(() => {
      stopWatching?.()
      start()
    })
  }

  runOwn(text: string): Promise<TextRow[]> {
    return this.lease.runOwn(this.connection, text)
  }

  /** Runs `body` in a savepoint once the statements and savepoints ahead have ended. */
  async nest(
    name: string | null,
    budget: Budget | null,
    body: (connection: Connection) => Promise<unknown>,
  ): Promise<unknown> {
    if (!this.isOpen) throw transactionEnded()
    // Queries that were started just before go first, in case the savepoint's function awaits one of them.
    this.pendingChildren++
    await nextTurn()
    const turn = this.turns.enter()
    this.pendingChildren--
    try {
      await withinBudget(Promise.resolve(turn.claim('alone')), budget, 'before this savepoint began')
      if (!this.isOpen) throw transactionEnded()
      return await this.lease
        .nest((inner) => this.connection.savepoint(name, inner), body)
        .finally(() => (this.child = null))
    } finally {
      turn.end()
    }
  }

  /** Runs this level's function, and ends when all that it started has ended too. */
  async run(callback: () => unknown, budget: Budget | null): Promise<unknown> {
    try {
      if (!this.isOpen) throw transactionEnded()
      return await new Promise((resolve, reject) => {
        this.interrupt = reject
        withinBudget(this.complete(callback), budget, 'in this transaction, which is rolled back').then(resolve, reject)
      })
    } finally {
      this.isEnded = true
      this.child?.interrupt(transactionEnded())
      // A savepoint that is still open must roll back before this level does.
      if (this.child) await this.turns.run('alone', ignore)
    }
  }

  private async complete(callback: () => unknown): Promise<unknown> {
    const result = await callback()
    await this.drain()
    // A COPY fails after its query has resolved, so the driver would not notice that the transaction is lost.
    if (this.hasCopied && this.isOpen && this.fate === null) await this.runOwn('select 1')
    return result
  }

  async drain(): Promise<void> {
    do {
      if (this.pendingChildren > 0) await nextTurn()
      if (!this.turns.isIdle) await this.turns.run('alone', ignore)
    } while (this.pendingChildren > 0 || !this.turns.isIdle)
  }
}
