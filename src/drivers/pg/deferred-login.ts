import type pg from 'pg'
import { ignore } from '../../base/errors.js'
import type { Connect, OnClient } from './checkout.js'
import type { ResolverSource } from './resolver-source.js'
import { sessionOf } from './session.js'

/**
 * Spares the primary the logins of clients that only `pool.query` has used. A burst of reads makes a pool grow, and a
 * login costs the primary as much as dozens of reads. Such a client logs in when it first has a statement for the primary,
 * or before the application gets to see it.
 */
export class DeferredLogins {
  /** The application's own calls of `connect` that have no client yet. */
  private checkouts = 0

  constructor(
    private readonly pool: pg.Pool,
    private readonly inheritedConnect: Connect,
    /** False where the application has a subclass of `Client`, which may log in in a way of its own. */
    private readonly hasStockClients: boolean,
  ) {}

  /** Whether a client that is made now has a replica to read from, and would be seen by no code of the application's. */
  mayDefer({ created }: ResolverSource): boolean {
    const { pool } = this
    if (!created?.cluster.readers.length) return false
    const hasHooks = Boolean(pool.options.onConnect || pool.options.verify)
    const hasListeners = pool.listenerCount('connect') + pool.listenerCount('acquire') > 0
    return this.hasStockClients && this.checkouts === 0 && !hasHooks && !hasListeners
  }

  /** Checks a client out for the application, which may rely on its having a backend, as for `processID`. */
  readonly connectLoggedIn = (callback: OnClient): void => {
    this.checkouts++
    this.inheritedConnect((error, client, release) => {
      this.checkouts--
      const login = client && sessionOf(client)?.completeLogin()
      if (!login) return callback(error, client, release)
      login.then(
        () => callback(undefined, client, release),
        (failure) => {
          release?.(failure)
          callback(failure, undefined, ignore)
        },
      )
    })
  }
}
