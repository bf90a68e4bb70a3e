import type { TextRow } from '../../driver/port.js'
import type { DriverTarget } from './internals.js'
import { closeGap } from './rows.js'

/** Version 3 remembers the text array of every query that failed. Our texts are few, so they are reused. */
const MAX_INTERNED_TEXTS = 64
const interned = new Map<string, readonly string[]>()

/** Runs unprepared, which every pooler allows. Of several statements, each that returns rows adds them. */
export function runOwnQuery(
  target: DriverTarget,
  text: string,
  values: string[] = [],
  options: object = {},
): Promise<TextRow[]> {
  return new Promise((resolve, reject) => {
    const query = target.handle.unsafe(text, values, options)
    if (!interned.has(text) && interned.size < MAX_INTERNED_TEXTS) interned.set(text, query.strings)
    // Handing the query straight to the pool keeps it off the driver's diagnostics channel.
    Object.assign(query, { executed: true, isRaw: true, strings: interned.get(text) ?? query.strings })
    query.resolve = (result) => resolve(decode(result as unknown[]))
    query.reject = (error) => {
      reject(error)
      target.onError?.(error)
    }
    target.handler(query)
  })
}

function decode(result: unknown[]): TextRow[] {
  closeGap(result)
  const isSeveral = Array.isArray(result[0]) && 'command' in result[0]
  const rows = (isSeveral ? result.flat() : result) as (Buffer | null)[][]
  return rows.map((row) => row.map((value) => value?.toString() ?? null))
}
