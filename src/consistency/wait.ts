import { clearTimeout, setTimeout } from '../base/time.js'

/** Resolves when `promise` has resolved or the time is up. The timer keeps the process alive meanwhile. */
export function waitAtMost(promise: Promise<unknown>, milliseconds: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds)
    void promise.then(() => {
      clearTimeout(timer)
      resolve()
    })
  })
}
