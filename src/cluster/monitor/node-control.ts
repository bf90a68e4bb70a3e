import { isConnectionLoss } from '../../base/driver/faults.js'
import type { Connection, ControlConnection, Pool, TextRow, Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Node } from '../node.js'

interface Call {
  send(connection: ControlConnection): Promise<TextRow[]>
  resolve(rows: TextRow[]): void
  reject(error: unknown): void
}

/** How long a look-up may hold the probe's connection before probes move to a new one, in milliseconds. */
const SLOW_LOOK_UP = 250

const activityOf = ({ answers, pools }: Node): number => answers + pools.opened

/**
 * Runs our own statements on a node: on the probe's connection, and while there is none on one of the pool's.
 * Calls that are made together run in order on one connection.
 */
export class NodeControl implements ControlConnection {
  /** The probe's connection. */
  own: ControlConnection | null = null
  closed = false
  private newest: ControlConnection | null = null
  private failure: { error: unknown } | null = null
  private waiting: Call[] = []
  private readonly sent = new Map<Call, ControlConnection>()
  private loan: BorrowedConnection | null = null
  /** The pool's signs of life when it last failed us. Until there are more, the pool would only dial again. */
  private activityAtFailure = 0

  constructor(
    private readonly node: Node,
    private readonly mayBorrow: () => boolean,
    /** Called when a look-up is holding up the probe's connection. */
    private readonly onBusy: () => void,
  ) {}

  get client(): unknown {
    return this.own?.client
  }

  get isAwaitingPassword(): boolean {
    return this.newest?.isAwaitingPassword === true
  }

  get hasLoggedIn(): boolean {
    return this.newest?.hasLoggedIn === true
  }

  get hasConnection(): boolean {
    return (
      this.own !== null || [...this.sent.values()].some((connection) => !(connection instanceof BorrowedConnection))
    )
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return this.call((connection) => {
      const { clock, latency } = this.node
      // A distant server is not a busy one, and a statement with parameters can take two round trips.
      const timer = clock.later(SLOW_LOOK_UP + 2000 * (latency ?? 0), () => connection === this.own && this.onBusy())
      return connection.run(text, values).finally(() => clock.cancel(timer))
    })
  }

  /** For quick statements only, since a probe waits behind them. */
  runOften(text: string): Promise<TextRow[]> {
    return this.call((connection) => connection.runOften(text))
  }

  /** Null where the pool is not known to work, or may be in a transaction of the application's. */
  borrow(): BorrowedConnection | null {
    const { node } = this
    const pool = node.pools.current
    if (pool === null || activityOf(node) === this.activityAtFailure || !this.mayBorrow()) return null
    const loan = new BorrowedConnection(node, pool, this.mayBorrow)
    loan.granted.catch(() => {
      if (!loan.closed) this.activityAtFailure = activityOf(node)
    })
    return loan
  }

  /** The pool is about to get the connection that was ours. */
  trustPool(): void {
    this.activityAtFailure = -1
  }

  /** A connection is being opened, so calls may wait for it. */
  expect(connection: ControlConnection): void {
    this.newest = connection
    this.failure = null
  }

  adopt(connection: ControlConnection): void {
    if (connection !== this.own) this.release()
    this.own = connection
    this.failure = null
    this.withdraw()
    for (const call of this.waiting.splice(0)) this.send(call, connection)
  }

  /** Closes the probe's connection, once the calls on it have been answered. */
  release(): void {
    const { own } = this
    this.own = null
    if (own) this.closeIfDone(own)
  }

  /** Rejects every call. The probe's connection is the caller's to close. */
  fail(error: unknown): void {
    const { own } = this
    const sent = [...this.sent]
    this.own = null
    this.failure = { error }
    this.sent.clear()
    this.withdraw()
    for (const call of [...this.waiting.splice(0), ...sent.map(([call]) => call)]) call.reject(error)
    for (const [, connection] of sent) if (connection !== own) connection.close(error)
  }

  close(error: unknown = this.node.spec.endpoint.connectionError('CONNECTION_CLOSED')): void {
    this.closed = true
    this.own?.close(error)
    this.fail(error)
  }

  private call(send: Call['send']): Promise<TextRow[]> {
    return new Promise((resolve, reject) => {
      const call = { send, resolve, reject }
      if (this.own) return this.send(call, this.own)
      if (!this.closed) this.loan ??= this.requestLoan()
      if (this.failure && !this.loan) reject(this.failure.error)
      else this.waiting.push(call)
    })
  }

  /** A loan serves only the calls that waited for it, so that steady polling cannot keep it from the application. */
  private requestLoan(): BorrowedConnection | null {
    const loan = this.borrow()
    loan?.granted.then(
      () => {
        if (this.loan !== loan) return
        this.loan = null
        for (const call of this.waiting.splice(0)) this.send(call, loan)
      },
      (error) => {
        if (this.loan !== loan) return
        this.loan = null
        for (const call of this.waiting.splice(0)) call.reject(error)
      },
    )
    return loan
  }

  private withdraw(): void {
    this.loan?.close()
    this.loan = null
  }

  private send(call: Call, connection: ControlConnection): void {
    this.sent.set(call, connection)
    void call
      .send(connection)
      .then(call.resolve, call.reject)
      .then(() => this.sent.delete(call) && connection !== this.own && this.closeIfDone(connection))
  }

  private closeIfDone(connection: ControlConnection): void {
    if (![...this.sent.values()].includes(connection)) connection.close()
  }
}

/** A connection of the application's pool that stands in for a control connection, until `close` gives it back. */
class BorrowedConnection implements ControlConnection {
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
    const onLost = (): void => this.lose()
    this.request = pool.borrow?.(onLost) ?? pool.reserve(onLost)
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
