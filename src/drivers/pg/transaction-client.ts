import { EventEmitter } from 'node:events'
import type pg from 'pg'
import type { Handle } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { currentFrame, extend, type Frame, valueIn } from '../../execution/scope/scope.js'
import { type QueryArguments, startQuery } from './adapter/create-query.js'
import type { Caller, PgQuery } from './adapter/query.js'

/** The key, in a frame, of the client that `pool.transaction` has checked out. */
const CHECKED_OUT = {}

type CheckedOut = Caller & { readonly client: pg.Client }

export function withCheckedOut(frame: Frame | undefined, caller: CheckedOut): Frame {
  return extend(frame, CHECKED_OUT, caller)
}

/** A client inside `pool.transaction`. It parses values as the client that the transaction has checked out does. */
export class TransactionClient extends EventEmitter {
  readonly processID = null
  readonly escapeIdentifier: pg.Client['escapeIdentifier']
  readonly escapeLiteral: pg.Client['escapeLiteral']
  readonly getTypeParser: pg.Client['getTypeParser']
  readonly setTypeParser: pg.Client['setTypeParser']
  readonly query: (...args: QueryArguments) => unknown

  constructor(submit: (query: PgQuery) => void) {
    super()
    const outer = valueIn<CheckedOut>(currentFrame(), CHECKED_OUT) as CheckedOut
    const { client, driver, types, binary, queryTimeout, statements } = outer
    const onNotice = (notice: unknown): void => {
      outer.onNotice(notice)
      this.emit('notice', notice)
    }
    const caller: Caller = { driver, types, binary, queryTimeout, statements, onNotice, onAnswer: ignore }
    this.query = (...args) => startQuery(caller, currentFrame(), args, submit)
    this.escapeIdentifier = driver.escapeIdentifier
    this.escapeLiteral = driver.escapeLiteral
    this.getTypeParser = client.getTypeParser.bind(client)
    this.setTypeParser = client.setTypeParser.bind(client)
  }

  getTransactionStatus(): 'T' {
    return 'T'
  }

  asHandle(): Handle {
    return this as unknown as Handle
  }
}
