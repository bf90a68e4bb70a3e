import pg from 'pg'
import { invalidOption } from '../../base/options/schema.js'
import { type Host, hosts } from '../../client/host.js'
import { route } from '../../client/queries.js'
import type { Resolver } from '../../client/resolver.js'
import type { Target } from '../../execution/dispatch/target.js'
import { currentFrame, scopeIn } from '../../execution/scope/scope.js'
import { levelOf } from '../../execution/transaction/ambient.js'
import { copyOptions, resolveConfig } from './adapter/config.js'
import { isSubmittable } from './adapter/create-query.js'
import { type Callback, checkOutIdle, internalsOf, poolMethods } from './adapter/internals.js'
import { enter } from './caller.js'
import { CheckoutGuard, type OnClient } from './checkout.js'
import { Client, poolSources } from './client.js'
import { IdleTimeout } from './idle-timeout.js'
import { submitOnPool } from './pool-submittable.js'
import { joinedClient, transactionOn } from './pool-transaction.js'
import { promised } from './promised.js'
import { reach } from './reachability.js'
import { addScopeMembers, lazyHost } from './resolver-host.js'
import { createResolver } from './resolvers.js'
import { selfOf } from './self.js'
import { type ClientSession, sessions } from './session.js'
import type { PoolConfig, ResolverMembers } from './types.js'

export interface Pool extends ResolverMembers {}

/** pg's own pool, of lazy clients. Its options, counters and events are therefore pg's. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the constructor adds those members
export class Pool extends pg.Pool {
  readonly #host: Host = lazyHost(() => this.#resolver())
  readonly #guard = new CheckoutGuard(this, (callback, isPrompt) => {
    if (!isPrompt || !checkOutIdle(this, callback)) super.connect(callback)
  })
  readonly #idleTimeout = new IdleTimeout(this)
  readonly #views = new Map<Target, Pool>()
  #created: Resolver | null = null

  constructor(config?: PoolConfig) {
    super(copyOptions(config))
    const Given = (config?.Client ?? Client) as typeof Client
    const isLazy = Given === Client || Given.prototype instanceof Client
    if (!isLazy && Given !== pg.Client && !(Given.prototype instanceof pg.Client))
      throw invalidOption("Client must be a class that extends pg's Client. The native bindings cannot be used.")
    // Any other class is for the real connections.
    if (isLazy) delete this.options.Client
    Object.assign(this, { Client: isLazy ? Given : Client })
    resolveConfig(this.options)
    poolSources.set(this.options, {
      acquire: () => this.#resolver(),
      connect: () => reach(this.#resolver()),
      release: async () => {},
    })
    addScopeMembers(this, this.#host)
    Object.defineProperty(this, 'transaction', {
      value: this.#methodsFor('auto').transaction,
      writable: true,
      configurable: true,
    })
  }

  /** The same pool with every query on the primary. */
  get primary(): Pool {
    return selfOf(this).#viewFor('primary')
  }

  /** The same pool with every query and transaction on a replica that is fresh enough. */
  get replica(): Pool {
    return selfOf(this).#viewFor('replica')
  }

  static {
    // Set like this, they keep the overloads that pg declares.
    Object.assign(Pool.prototype, {
      connect(this: Pool, callback?: OnClient) {
        return selfOf(this).#connect('auto', callback)
      },
      query(this: Pool, config: unknown, values?: unknown, callback?: unknown) {
        return selfOf(this).#query('auto', config, values, callback)
      },
      end(this: Pool, callback?: (error?: unknown) => void) {
        const ended = selfOf(this).#end()
        return callback ? void ended.then(() => enter(currentFrame(), callback), callback) : ended
      },
      /** pg's pool calls this for each release, before it decides what becomes of the client. */
      _release(this: Pool, client: Client, idleListener: unknown, error: unknown) {
        this.#onRelease(client)
        poolMethods._release.call(this, client, idleListener, error)
        this.#guard.onRelease(client)
        this.#idleTimeout.onRelease()
      },
      _remove(this: Pool, client: Client, onRemoved: unknown) {
        poolMethods._remove.call(this, client, onRemoved)
        this.#idleTimeout.onRemove()
      },
      /** pg's pool asks this only to decide on an idle client's timer, which `IdleTimeout` has taken over. */
      _isAboveMin: () => false,
    })
  }

  #resolver(): Resolver {
    this.#created ??= createResolver(this.options)
    return this.#created
  }

  #connect(target: Target, callback: OnClient | undefined): unknown {
    if (callback) return this.#checkOut(target, 'callback', callback)
    return promised(this, (done) => this.#checkOut(target, 'promise', done))
  }

  #query(target: Target, config: unknown, values: unknown, callback: unknown): unknown {
    if (typeof config === 'function') return super.query(config as never)
    if (isSubmittable(config) && !(config instanceof pg.Query))
      return submitOnPool(
        (onClient) => this.#checkOut(target, 'query', onClient),
        this.options,
        config,
        values,
        callback,
      )
    const run = (done: Callback): void =>
      this.#checkOut(target, 'query', (error, client) =>
        client ? queryOnce(client, config, values, done) : done(error),
      )
    const given = typeof values === 'function' ? values : callback
    return given ? run(given as Callback) : promised(this, run)
  }

  #checkOut(target: Target, use: 'query' | 'promise' | 'callback', callback: OnClient): void {
    const resolver = this.#resolver()
    const isSingleUse = use === 'query'
    const frame = currentFrame()
    const scope = scopeIn(frame, resolver)
    const level = levelOf(scope)
    if (level) {
      joinedClient(resolver, level, isSingleUse, callback)
      return
    }
    this.#guard.checkOut(resolver, scope, use !== 'callback', (error, client, release) => {
      const session = client && sessions.get(client)
      if (session) session.checkOut(target, isSingleUse)
      // The pool calls back from wherever a client was released.
      enter(frame, () => callback(error, client, release))
    })
  }

  #onRelease(client: Client): void {
    const session = sessions.get(client) as ClientSession
    if (session.isAbandoned) internalsOf(client)._queryable = false
    session.checkIn(this)
  }

  async #end(): Promise<void> {
    await super.end()
    await this.#created?.lifecycle.end(0)
  }

  #methodsFor(target: Target): Record<string, unknown> {
    const connect = (callback?: OnClient): unknown => this.#connect(target, callback)
    return {
      connect,
      query: (config: unknown, values?: unknown, callback?: unknown) => this.#query(target, config, values, callback),
      route: (text: string) => route(this.#host, target, text),
      transaction: (...args: unknown[]) =>
        transactionOn(this.#host, target, connect as () => Promise<pg.PoolClient>, args),
    }
  }

  #viewFor(target: Target): Pool {
    const known = this.#views.get(target)
    if (known) return known
    const methods = this.#methodsFor(target)
    const view = new Proxy(this, {
      get: (pool, key) => {
        const value = Object.hasOwn(methods, key) ? methods[key as string] : Reflect.get(pool, key)
        return key === 'end' ? (value as () => unknown).bind(pool) : value
      },
    })
    hosts.set(view, this.#host)
    this.#views.set(target, view)
    return view
  }
}

/** As in pg, a client whose query has failed is not used again. */
function queryOnce(client: pg.PoolClient, config: unknown, values: unknown, done: Callback): void {
  const finish: Callback = (error, result) => {
    client.release(error as Error)
    if (error) done(error)
    else done(undefined, result)
  }
  try {
    client.query(config as string, (typeof values === 'function' ? undefined : values) as unknown[], finish)
  } catch (error) {
    finish(error)
  }
}
