import { EventEmitter } from 'node:events'
import pg, { type TransactionStatus } from 'pg'
import type { Handle } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { currentFrame, extend, type Frame, valueIn } from '../../execution/scope/scope.js'
import type { Caller, PgQuery } from './adapter/query.js'
import { call, enter } from './caller.js'

/** The key, in a frame, of the client that `pool.transaction` has checked out. */
const CHECKED_OUT = {}

export function withCheckedOut(frame: Frame | undefined, caller: Caller): Frame {
  return extend(frame, CHECKED_OUT, caller)
}

/** A client inside `pool.transaction`. It parses values as the client that the transaction has checked out does. */
export class TransactionClient extends EventEmitter {
  readonly processID = null
  readonly escapeIdentifier = pg.escapeIdentifier
  readonly escapeLiteral = pg.escapeLiteral
  readonly #caller: Caller
  readonly #receiver: { submit(query: PgQuery): void }

  constructor(submit: (query: PgQuery) => void) {
    super()
    const outer = valueIn<Caller>(currentFrame(), CHECKED_OUT) as Caller
    const { types, binary, queryTimeout, statements } = outer
    const onNotice = (notice: unknown): void => {
      outer.onNotice(notice)
      this.emit('notice', notice)
    }
    this.#caller = { types, binary, queryTimeout, statements, enter, onNotice, onIdleLoss: ignore, onAnswer: ignore }
    this.#receiver = { submit }
  }

  query(config: unknown, values?: unknown, callback?: unknown): unknown {
    return call(this.#caller, this.#receiver, config, values, callback)
  }

  getTypeParser(...args: Parameters<pg.Client['getTypeParser']>): unknown {
    return this.#caller.types.getTypeParser(...args)
  }

  setTypeParser(...args: Parameters<pg.Client['setTypeParser']>): void {
    ;(this.#caller.types as Pick<pg.Client, 'getTypeParser' | 'setTypeParser'>).setTypeParser(...args)
  }

  getTransactionStatus(): TransactionStatus {
    return 'T'
  }

  asHandle(): Handle {
    return this as unknown as Handle
  }
}
