import type { Connection, OnLost, TextRow, Withdrawable } from '../../base/driver/port.js'
import type { Lease, LeaseOwner } from './adapter.js'
import { markIfUnsent } from './errors.js'
import { adapterOf } from './installation.js'
import { type Handle, handleOf } from './internals.js'
import { runOwnQuery } from './own-query.js'
import type { DriverTarget } from './target.js'

type Body = (connection: Connection) => Promise<unknown>

/** A transaction, a savepoint or a reserved connection, as the driver hands it out. */
export class HeldConnection implements Connection {
  readonly target: DriverTarget
  readonly rollsBackOnRelease: boolean

  constructor(
    private readonly handle: Handle,
    private readonly lease: Lease,
  ) {
    this.target = lease.targetOf(handle)
    this.rollsBackOnRelease = adapterOf(this.target.settings).guardsLeases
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
    return this.handle[member]?.(...(first ? [first] : []), callbackOf(this.lease, body)) as Promise<unknown>
  }

  release(): void {
    this.target.queue?.run(() => this.lease.release(this.handle))
  }
}

const callbackOf =
  (lease: Lease, body: Body) =>
  (handle: unknown): Promise<unknown> =>
    lease.guard(body(new HeldConnection(handleOf(handle), lease)))

export function beginOn(pool: LeaseOwner, mode: string, body: Body, onLost: OnLost): Withdrawable<unknown> {
  const lease = adapterOf(pool.settings).createLease(pool, onLost)
  const callback = callbackOf(lease, body)
  let hasBegun = false
  const transaction = lease.begin(mode, (handle) => {
    hasBegun = true
    return callback(handle)
  })
  transaction.catch((error) => hasBegun || markIfUnsent(error))
  return transaction
}

export function reserveOn(pool: LeaseOwner, how: 'reserve' | 'borrow', onLost: OnLost): Withdrawable<Connection> {
  const lease = adapterOf(pool.settings).createLease(pool, onLost)
  const reserving = lease[how]()
  reserving.catch(markIfUnsent)
  return Object.assign(
    reserving.then((handle) => new HeldConnection(handle, lease)),
    { cancel: reserving.cancel },
  )
}
