import { isConnectionLoss } from '../../../base/driver/faults.js'
import type { QueryTarget, TextRow } from '../../../base/driver/port.js'
import type { Exchange } from './backend.js'
import { asLoss } from './errors.js'
import { ownQuery, rowsOf } from './text-rows.js'

/** A pool or a held connection, as this adapter's queries see it. */
export interface Target extends QueryTarget {
  send(exchange: Exchange): void
  /** Takes back an exchange that has not started. */
  withdraw(exchange: Exchange): void
}

export function runOn(target: Pick<Target, 'send'>, text: string, values?: string[]): Promise<TextRow[]> {
  return new Promise((resolve, reject) => {
    let rows: TextRow[] = []
    let failure: Error | null = null
    target.send({
      start: ({ client }) =>
        client.query(ownQuery(text, values), (error, result) => {
          if (error) failure ??= error
          else rows = rowsOf(result)
        }),
      onReady: () => true,
      report: () => (failure ? reject(failure) : resolve(rows)),
      fail: (error) => reject(failure && isConnectionLoss(error) ? asLoss(failure) : error),
    })
  })
}
