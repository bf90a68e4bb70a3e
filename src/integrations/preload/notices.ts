import { writeSync } from 'node:fs'
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads'
import { later } from '../../base/time.js'

/** A server loads its driver well within this many milliseconds, or never. */
const PATIENCE = 30_000

const SHARED_FLAG = 'postgres-resolver found a driver'

/** Writes at once, since the process may be about to exit. A closed stderr must not stop the program. */
export function say(message: string): void {
  try {
    writeSync(2, `postgres-resolver: ${message}\n`)
  } catch {}
}

/**
 * Returns the function that says what became of a driver, once for each message. If no thread of the process ever calls
 * that function, the main thread says that no driver was found.
 */
export function startNotices(): (message: string) => void {
  const inherited = isMainThread ? undefined : (getEnvironmentData(SHARED_FLAG) as Int32Array | undefined)
  const hasSpoken = inherited ?? new Int32Array(new SharedArrayBuffer(4))
  setEnvironmentData(SHARED_FLAG, hasSpoken)
  const isFirst = (): boolean => Atomics.exchange(hasSpoken, 0, 1) === 0

  const sayIfNoDriver = (): void => {
    if (isFirst())
      say('found no driver: this program has not loaded pg or postgres. The preload cannot reach a bundled driver.')
  }
  if (isMainThread) {
    later(PATIENCE, sayIfNoDriver)
    process.once('exit', sayIfNoDriver)
  }

  const said = new Set<string>()
  return (message) => {
    // A pool of worker threads would otherwise repeat the line for each of them.
    if ((isFirst() || isMainThread) && !said.has(message)) say(message)
    said.add(message)
  }
}
