import { isConnectionLoss } from '../../driver/faults.js'
import type { Connection, OnLost, TextRow, Withdrawable } from '../../driver/port.js'
import { ignore } from '../../errors.js'
import { type Client, type DriverTarget, type Handle, handleOf, type Settings, targetOf } from './internals.js'
import { guardsLeases } from './lease.js'
import { runOwnQuery } from './own-query.js'
import { createEmptyQuery } from './v3/empty-query.js'

interface Owner {
  readonly client: Client
  readonly settings: Settings
  readonly isEnded: boolean
}

type Body = (connection: Connection) => Promise<unknown>

/** What a transaction and its savepoints share. Version 3 goes on writing to a connection that has closed. */
class Hold {
  isLost = false

  constructor(
    readonly pool: Owner,
    private readonly onLost: OnLost,
  ) {}

  readonly onError = (error: unknown): void => {
    if (isConnectionLoss(error)) this.lose(error)
  }

  lose(error: unknown): void {
    if (this.isLost || guardsLeases()) return
    this.isLost = true
    this.onLost(error)
  }

  /** Version 3 would answer the outcome with COMMIT or ROLLBACK on a closed socket, or on another caller's new one. */
  enter(handle: unknown, body: Body): Promise<unknown> {
    const outcome = body(new HeldConnection(handleOf(handle), this))
    return guardsLeases() ? outcome : outcome.finally(() => (this.isLost ? new Promise(ignore) : undefined))
  }
}

/** A transaction, a savepoint or a reserved connection, as the driver hands it out. */
export class HeldConnection implements Connection {
  readonly target: DriverTarget
  readonly rollsBackOnRelease = guardsLeases()

  constructor(
    private readonly handle: Handle,
    private readonly hold: Hold,
  ) {
    this.target = { ...targetOf(handle, hold.pool.settings, true), onError: hold.onError }
  }

  get outcomes(): Connection['outcomes'] {
    return this.handle as Connection['outcomes']
  }

  /** Only version 4 has a nested `begin`. */
  get canBegin(): boolean {
    return this.handle.begin !== undefined
  }

  run(text: string, values?: string[]): Promise<TextRow[]> {
    return runOwnQuery(this.target, text, values)
  }

  savepoint(name: string | null, body: Body): Promise<unknown> {
    return this.nest('savepoint', name, body)
  }

  nest(member: 'savepoint' | 'begin', first: unknown, body: Body): Promise<unknown> {
    const enter = (handle: unknown): Promise<unknown> => this.hold.enter(handle, body)
    return this.handle[member]?.(...(first ? [first] : []), enter) as Promise<unknown>
  }

  release(): void {
    if (guardsLeases() || !(this.hold.isLost || this.hold.pool.isEnded)) this.handle.release?.()
  }
}

export function beginOn(pool: Owner, mode: string, body: Body, onLost: OnLost): Withdrawable<unknown> {
  const hold = new Hold(pool, onLost)
  const transaction = pool.client.begin(mode, (handle) => hold.enter(handle, body))
  transaction.catch((error) => {
    hold.isLost ||= isConnectionLoss(error)
  })
  return transaction
}

export function reserveOn(pool: Owner, onLost: OnLost): Withdrawable<Connection> {
  const hold = new Hold(pool, onLost)
  const reserving: Withdrawable<unknown> = pool.client.reserve()
  const reserved = reserving.then((handle) => {
    const held = new HeldConnection(handleOf(handle), hold)
    if (guardsLeases()) return held
    const watch = createEmptyQuery(pool.settings, (connection) => {
      connection.onclose = (error) => hold.lose(error)
      return true
    })
    held.target.handler(watch)
    return held
  })
  return Object.assign(reserved, { cancel: reserving.cancel })
}
