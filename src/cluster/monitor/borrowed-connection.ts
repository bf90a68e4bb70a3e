import { isConnectionLoss } from '../../base/driver/faults.js'
import type { Connection, ControlConnection, Pool, TextRow, Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Node } from '../node.js'

/** A connection of the application's pool that stands in for a control connection, until `close` gives it back. */
export class BorrowedConnection implements ControlConnection {
  readonly client = null
  readonly isAwaitingPassword = false
  readonly hasLoggedIn = false
  closed = false
  /** Resolves when the pool has a connection to spare. */
  readonly granted: Promise<Connection>
  private readonly request: Withdrawable<Connection>
  private readonly statements: Promise<unknown>[] = []
  private isLost = false

  /** `mayBorrow` is asked again on the grant, since the application may have opened a transaction meanwhile. */
  constructor(
    private readonly node: Node,
    private readonly pool: Pool,
    mayBorrow: () => boolean,
  ) {
    this.request = pool.reserve(() => this.lose())
    this.granted = this.request.then((connection) => {
      if (!mayBorrow()) this.close()
      this.checkOpen()
      return connection
    })
    this.granted.catch(ignore)
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    const rows = this.granted.then((connection) => {
      this.checkOpen()
      const sent = connection.run(text, values)
      this.statements.push(sent)
      return sent
    })
    rows.catch((error) => this.statements.length > 0 && !this.closed && isConnectionLoss(error) && this.lose())
    return rows
  }

  runOften(text: string): Promise<TextRow[]> {
    return this.run(text)
  }

  close(): void {
    if (this.closed) return
    this.closed = true
    this.request.cancel?.().catch(ignore)
    this.request.then((connection) => this.giveBack(connection)).catch(ignore)
  }

  private async giveBack(connection: Connection): Promise<void> {
    const outcomes = await Promise.allSettled(this.statements)
    // A statement that failed may have left its transaction open.
    if (!this.isLost && outcomes.some(({ status }) => status === 'rejected'))
      await connection.run('rollback').catch(ignore)
    connection.release()
  }

  private checkOpen(): void {
    if (this.closed || this.isLost) throw this.node.spec.endpoint.connectionError('CONNECTION_CLOSED')
  }

  private lose(): void {
    this.isLost = true
    if (!this.pool.survivesBrokenConnection) this.node.pools.retire(this.pool)
  }
}
