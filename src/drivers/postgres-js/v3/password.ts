import { ignore } from '../../../base/errors.js'
import type { Settings } from '../internals.js'
import type { Sockets } from '../sockets.js'

/**
 * The driver writes a password function's answer whenever it comes, and ends the process if the socket has closed
 * meanwhile, or if the function fails. So a late answer is withheld, and a failure fails the login.
 */
export function guardPassword({ pass }: Partial<Settings>, sockets: Sockets): unknown {
  if (typeof pass !== 'function') return pass
  return async (): Promise<unknown> => {
    const asking = sockets.reading()
    try {
      const password = await pass()
      const isLate = sockets.isDestroyed || (asking.length > 0 && asking.every(({ destroyed }) => destroyed))
      if (!isLate) return password
    } catch (error) {
      // Where it is not known which socket asked, that login ends with `connect_timeout`.
      if (asking.length === 1) asking[0]?.destroy(error instanceof Error ? error : new Error(String(error)))
    }
    return new Promise(ignore)
  }
}
