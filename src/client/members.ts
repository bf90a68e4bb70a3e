import type { Target } from '../execution/dispatch/target.js'
import type { ScopeOptions } from '../execution/scope/options.js'
import type { Host } from './host.js'
import { route } from './queries.js'
import { token, withScope, withSession } from './scopes.js'
import { transaction } from './transactions.js'
import type { Route, SessionOptions } from './types.js'

export interface SharedMembers {
  route(text: string): Promise<Route>
  transaction(...args: unknown[]): Promise<unknown>
  with<T>(options: ScopeOptions, callback: () => T): T
  session<T>(...args: unknown[]): T
  token(): Promise<string>
}

/** The methods that a client has on every driver. */
export function sharedMembers(host: Host, fixed: Target): SharedMembers {
  return {
    route: (text) => route(host, fixed, text),
    transaction: (...args) => transaction(host, fixed, args),
    with: (options, callback) => withScope(host, options, callback),
    session: <T>(...args: unknown[]) => {
      const options = args.length > 1 ? (args[0] ?? undefined) : undefined
      return withSession(host, options as SessionOptions | undefined, args.at(-1) as () => T)
    },
    token: () => token(host),
  }
}
