import { dialect } from './dialect.js'

/** Whether the driver itself refuses queries on a lease that has ended or lost its connection. */
export function guardsLeases(): boolean {
  return dialect().major === 4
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
