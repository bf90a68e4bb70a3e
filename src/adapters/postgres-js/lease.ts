import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
import { createEmptyQuery } from './empty-query.js'
import { type Channel, channelOf, type Handle, handleOf } from './internals.js'
import type { Pool } from './pool.js'

/** A transaction, a savepoint or a reserved connection, as the driver hands it out. */
export interface Grant {
  readonly handle: Handle
  readonly channel: Channel
}

export type Withdrawable<T> = Promise<T> & { cancel?: () => Promise<void> }

export function grantOf(handle: unknown, pool: Pool): Grant {
  return { handle: handleOf(handle), channel: channelOf(handleOf(handle), pool.settings, true) }
}

/** Whether the driver itself refuses queries on a lease that has ended or lost its connection. */
export function guardsLeases(): boolean {
  return dialect().major === 4
}

export function beginOn(pool: Pool, mode: string, body: (grant: Grant) => Promise<unknown>): Withdrawable<unknown> {
  return pool.client.begin(mode, (handle) => body(grantOf(handle, pool)))
}

/** `onClosed` reports a lost connection where the driver would go on writing to it. */
export function reserveOn(pool: Pool, onClosed: (error: Error) => void): Withdrawable<Grant> {
  const reserving: Withdrawable<unknown> = pool.client.reserve()
  const granted = reserving.then((handle) => {
    const grant = grantOf(handle, pool)
    if (guardsLeases()) return grant
    const watch = createEmptyQuery(pool.settings, (connection) => {
      connection.onclose = onClosed
      return true
    })
    grant.channel.handler(watch)
    return grant
  })
  return Object.assign(granted, { cancel: reserving.cancel })
}

/**
 * What to give the driver as the outcome of a transaction's or a savepoint's callback. Version 3 would answer
 * it with COMMIT or ROLLBACK on a closed socket, which crashes, or on another caller's new connection.
 */
export function unlessClosed<T>(outcome: Promise<T>, isClosed: () => boolean): Promise<T> {
  if (guardsLeases()) return outcome
  return outcome.finally(() => (isClosed() ? new Promise(ignore) : undefined))
}

/** Adds version 4's `cancel` and `signal` to the promise of a `begin` or a `reserve`. */
export function withdrawable<T>(promise: Promise<T>, withdraw: () => void): Promise<T> {
  if (dialect().major === 3) return promise
  const cancel = async (): Promise<void> => withdraw()
  const signal = (abort?: AbortSignal | null): Promise<T> => {
    if (abort?.aborted) withdraw()
    else if (abort) {
      const forget = (): void => abort.removeEventListener('abort', withdraw)
      abort.addEventListener('abort', withdraw, { once: true })
      promise.then(forget, forget)
    }
    return promise
  }
  return Object.assign(promise, { cancel, signal })
}

/** Adds version 4's disposal to a client or a reserved connection. */
export function disposable(target: object, dispose: () => unknown, isSynchronous: boolean): void {
  if (dialect().major === 3) return
  if (Symbol.asyncDispose) Reflect.set(target, Symbol.asyncDispose, async () => dispose())
  if (Symbol.dispose && isSynchronous) Reflect.set(target, Symbol.dispose, dispose)
}
