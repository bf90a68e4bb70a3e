import type { Adapter } from './adapter.js'
import { dialect } from './dialect.js'
import { v3 } from './v3/index.js'
import { v4 } from './v4/index.js'

let installed: Adapter | undefined

/** The adapter for the installed version of postgres.js. */
export function adapter(): Adapter {
  installed ??= dialect().major === 3 ? v3 : v4
  return installed
}
