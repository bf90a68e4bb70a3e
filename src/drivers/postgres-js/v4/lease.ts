import type { Withdrawable } from '../../../base/driver/port.js'
import type { Lease, LeaseOwner } from '../adapter.js'
import type { Handle } from '../internals.js'
import { type DriverTarget, targetOf } from '../target.js'

/** The driver itself refuses queries on a connection that was released or lost. */
export class PlainLease implements Lease {
  constructor(private readonly pool: LeaseOwner) {}

  begin(mode: string, body: (handle: unknown) => Promise<unknown>): Withdrawable<unknown> {
    return this.pool.client.begin(mode, body)
  }

  reserve(): Withdrawable<Handle> {
    return this.pool.client.reserve() as unknown as Withdrawable<Handle>
  }

  targetOf(handle: Handle): DriverTarget {
    return targetOf(handle, this.pool.settings, true)
  }

  guard(outcome: Promise<unknown>): Promise<unknown> {
    return outcome
  }

  release(handle: Handle): void {
    handle.release?.()
  }
}
