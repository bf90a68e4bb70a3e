import type pg from 'pg'
import { AsyncContext } from '../../base/async-context.js'
import { invalidOption } from '../../base/options/schema.js'
import { type Host, hosts } from '../../client/host.js'
import type { Target } from '../../execution/dispatch/target.js'
import { currentFrame, scopeIn } from '../../execution/scope/scope.js'
import { levelOf } from '../../execution/transaction/ambient.js'
import { copyOptions, readConfig } from './adapter/config.js'
import { isSubmittable, type QueryArguments, rethrowFromCaller } from './adapter/create-query.js'
import { type Callback, installPoolHooks, type PgModule } from './adapter/internals.js'
import { callUser } from './adapter/query.js'
import { CheckoutGuard, type Connect, type OnClient } from './checkout.js'
import { type Complete, clientClassOn, creatingFor, isRoutingClass, isStockClass } from './client.js'
import { DeferredLogins } from './deferred-login.js'
import { defineMembers, defineMethods, lazyHost, SCOPE_MEMBERS, scopeMembers } from './members.js'
import { Overflow } from './overflow.js'
import { submitOnPool } from './pool-submittable.js'
import { joinedClient, joinedQuery, transactionOn } from './pool-transaction.js'
import { ResolverSource } from './resolver-source.js'
import { type Membership, sessionOf } from './session.js'
import type { PoolConfig, Pool as PublicPool } from './types.js'

/** The key of a pool's state. A property, unlike a private field, can be reached through a `Proxy` of the pool. */
const STATE = Symbol('state')
/** The key of the members that pg's pool lacks. `pool.primary` and `pool.replica` each have their own. */
const MEMBERS = Symbol('members')

/** What one of our pools has beyond pg's. */
class PoolState implements Membership {
  readonly source: ResolverSource
  readonly overflow: Overflow
  readonly logins: DeferredLogins
  /** True from a call of `pool.query` until its checkout, unless code of the application's comes between them. */
  isQuerying = false
  readonly host: Host = lazyHost(() => this.source.resolver)
  private readonly guard: CheckoutGuard
  private readonly views = new Map<Target, pg.Pool>()

  constructor(
    driver: PgModule,
    readonly pool: pg.Pool,
    private readonly inheritedConnect: Connect,
    /** A class that the application wants for every connection. */
    Client: PoolConfig['Client'],
    hasStockClients: boolean,
  ) {
    this.source = new ResolverSource(driver, pool.options, { Client })
    this.overflow = new Overflow(pool)
    this.logins = new DeferredLogins(pool, inheritedConnect, hasStockClients)
    this.guard = new CheckoutGuard(pool)
    hosts.set(pool, this.host)
  }

  checkOut(callback: OnClient): void {
    const { source, guard } = this
    const connect = this.isQuerying ? this.inheritedConnect : this.logins.connectLoggedIn
    this.isQuerying = false
    // The pool calls back from wherever a client was released, so the caller's scope and trace would be lost.
    const context = new AsyncContext()
    const onClient: OnClient = (error, client, release) => {
      const done = client && release ? this.lend(client, release) : release
      callUser(context, () => callback(error, client, done))
    }
    if (source.isPlain) {
      this.inheritedConnect(onClient)
      return
    }
    const { resolver } = source
    const scope = scopeIn(currentFrame(), resolver)
    const level = levelOf(scope)
    if (level) joinedClient(resolver, level, callback)
    else guard.checkOut(resolver, scope, connect, onClient)
  }

  membersOf(pool: pg.Pool, target: Target): object {
    const transaction = (...args: unknown[]): Promise<unknown> => transactionOn(pool, this.host, target, args)
    return Object.assign(scopeMembers(this.host, target), { transaction })
  }

  /** `pool.primary` or `pool.replica`: the pool, but for a `connect` that sets the client's target. `query` calls that. */
  targeting(target: Target): pg.Pool {
    const known = this.views.get(target)
    if (known) return known
    const { pool } = this
    const aimed = <Client>(client: Client): Client => {
      if (client) sessionOf(client)?.onCheckOut(target)
      return client
    }
    const connect = (callback?: OnClient): unknown =>
      callback
        ? pool.connect((error, client, release) => callback(error, aimed(client), release))
        : pool.connect().then(aimed)
    const proxy: pg.Pool = new Proxy(pool, {
      get: (_, key, receiver) => (Object.hasOwn(own, key) ? Reflect.get(own, key) : Reflect.get(pool, key, receiver)),
    })
    const own = { connect, end: (callback: () => void) => pool.end(callback), [MEMBERS]: this.membersOf(proxy, target) }
    hosts.set(proxy, this.host)
    this.views.set(target, proxy)
    return proxy
  }

  /** Returns the client's new `release`. */
  private lend(client: pg.PoolClient, release: (error?: unknown) => void): (error?: unknown) => void {
    let isReleased = false
    const done = (error?: unknown): void => {
      // pg throws at a second release, when the client may be another caller's.
      if (isReleased) release(error)
      isReleased = true
      sessionOf(client)?.onRelease()
      release(error)
      this.guard.onRelease(client)
    }
    sessionOf(client)?.onCheckOut('auto')
    client.release = done
    return done
  }
}

const stateOf = (pool: object): PoolState => Reflect.get(pool, STATE)

/** Our `Pool`: pg's own, of our clients. */
export function poolClassOn(driver: PgModule, DefaultClient: typeof pg.Client, complete: Complete): typeof PublicPool {
  const Base = driver.Pool
  const inherited = (name: 'connect' | 'query' | 'end', pool: object, args: readonly unknown[]): unknown =>
    Reflect.apply(Base.prototype[name], pool, args)

  class Pool extends Base {
    constructor(config?: PoolConfig, PooledClient: typeof pg.Client = DefaultClient) {
      super(hidingPasswords(complete(config)))
      readConfig(driver, this.options)
      const Given = (this.options.Client ?? PooledClient) as typeof pg.Client
      const isOurs = isRoutingClass(Given)
      if (!isOurs && Given !== driver.Client && !(Given.prototype instanceof driver.Client))
        throw invalidOption("Client must be a class that extends pg's Client. The native bindings cannot be used.")
      const connect = (callback: OnClient): void => void inherited('connect', this, [callback])
      const state = new PoolState(driver, this, connect, isOurs ? undefined : Given, isStockClass(Given))
      Object.defineProperties(this, {
        Client: { value: isOurs ? Given : clientClassOn(driver, Given, complete) },
        [STATE]: { value: state, configurable: true },
        [MEMBERS]: { value: state.membersOf(this, 'auto'), configurable: true },
      })
    }

    get primary(): pg.Pool {
      return stateOf(this).targeting('primary')
    }

    get replica(): pg.Pool {
      return stateOf(this).targeting('replica')
    }
  }

  function connect(this: Pool, callback?: OnClient): unknown {
    const state = stateOf(this)
    if (callback) return state.checkOut(callback)
    const Kind = Reflect.get(this, 'Promise') as PromiseConstructor
    return new Kind((resolve, reject) =>
      state.checkOut((error, client) => (error ? reject(error) : resolve(client))),
    ).catch(rethrowFromCaller)
  }

  defineMethods(Pool.prototype, {
    connect,
    query(this: Pool, ...args: QueryArguments): unknown {
      const state = stateOf(this)
      const resolver = state.source.created
      const level = resolver && levelOf(scopeIn(currentFrame(), resolver))
      if (level) return joinedQuery(resolver, level, args)
      if (isSubmittable(args[0]) && !(args[0] instanceof driver.Query)) return submitOnPool(driver, this, args)
      state.isQuerying = this.connect === connect
      try {
        return inherited('query', this, args)
      } finally {
        state.isQuerying = false
      }
    },
    end(this: Pool, callback?: Callback): unknown {
      const { pool, source } = stateOf(this)
      const ended = (inherited('end', pool, []) as Promise<void>).then(() => source.end())
      if (!callback) return ended
      const context = new AsyncContext()
      return void ended.then(() => callUser(context, callback as () => void), callback)
    },
  })
  defineMembers(Pool.prototype, [...SCOPE_MEMBERS, 'transaction'], (pool) => Reflect.get(pool, MEMBERS))
  installPoolHooks(Pool.prototype, {
    creatingClient: (pool, create) => creatingFor(stateOf(pool), create),
    extraClients: (pool) => stateOf(pool).overflow.extraClients,
  })
  return Pool as unknown as typeof PublicPool
}

/** pg keeps the password out of sight in `pool.options`, which applications log. A node's is hidden in the same way. */
function hidingPasswords(config: PoolConfig): PoolConfig {
  const hide = (node: unknown): unknown => {
    if (Array.isArray(node)) return node.map(hide)
    if (typeof node !== 'object' || node === null || !('password' in node) || 'query' in node) return node
    return Object.defineProperty(copyOptions(node), 'password', { enumerable: false })
  }
  const lists = (['primary', 'replicas', 'nodes'] as const).filter((name) => name in config)
  return { ...config, ...Object.fromEntries(lists.map((name) => [name, hide(config[name])])) }
}
