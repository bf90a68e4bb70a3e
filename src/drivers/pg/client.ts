import type pg from 'pg'
import { AsyncContext } from '../../base/async-context.js'
import { type Host, hosts } from '../../client/host.js'
import { copyOptions, readConfig } from './adapter/config.js'
import type { QueryArguments } from './adapter/create-query.js'
import { type Callback, type PgModule, tieLoginsToTheirConnections } from './adapter/internals.js'
import { callUser } from './adapter/query.js'
import { defineMembers, defineMethods, lazyHost, SCOPE_MEMBERS, scopeMembers } from './members.js'
import type { Inherited } from './own-connection.js'
import { ClientSession, type Membership, SESSION, sessionOf } from './session.js'
import type { ClientConfig, Client as PublicClient } from './types.js'

/** Adds a module's default options to a configuration. */
export type Complete = (config: object | string | undefined) => object

/** Marks our classes and their subclasses. */
const IS_ROUTING = Symbol('routes reads')

/** The pool that is making a client at this moment. */
let creator: Membership | null = null

/** The first of our clients that `create` makes belongs to this pool. */
export function creatingFor(membership: Membership, create: () => void): void {
  creator = membership
  try {
    create()
  } finally {
    creator = null
  }
}

export function isRoutingClass(Client: unknown): boolean {
  return typeof Client === 'function' && IS_ROUTING in Client
}

/** Whether the class is one of ours itself, with no code of the application's in it. */
export function isStockClass(Client: object): boolean {
  return Object.hasOwn(Client, IS_ROUTING)
}

export function asStockClass<Class extends object>(Client: Class): Class {
  return Object.defineProperty(Client, IS_ROUTING, { value: true })
}

/** Our `Client`, on top of pg's or of an application's subclass of pg's. */
export function clientClassOn(driver: PgModule, Base: typeof pg.Client, complete: Complete): typeof PublicClient {
  const session = (client: object): ClientSession => sessionOf(client) as ClientSession
  const members = new WeakMap<ClientSession, object>()

  class Client extends Base {
    constructor(config?: string | ClientConfig) {
      const membership = creator
      creator = null
      const options: ClientConfig & { Client?: unknown } = membership ? copyOptions(config) : complete(config)
      super(options)
      // A pool of pg's own passes its options on, and the replicas' connections must not be clients of ours.
      delete options.Client
      if (!membership) readConfig(driver, options)

      // Each is looked up at the call, since a tracer may wrap it at any time.
      const inherited: Inherited = {
        query: (...args) => Reflect.apply(Base.prototype.query, this, args),
        connect: (...args) => Reflect.apply(Base.prototype.connect, this, args),
        end: (...args) => Reflect.apply(Base.prototype.end, this, args),
        emit: (...args) => Reflect.apply(Base.prototype.emit, this, args),
      }
      const hasOwnConnect = Base.prototype.connect !== driver.Client.prototype.connect
      const value = new ClientSession(driver, this, inherited, options, membership, hasOwnConnect)
      Object.defineProperty(this, SESSION, { value, configurable: true })
      hosts.set(
        this,
        lazyHost(() => value.source.resolver),
      )
    }

    override emit(event: string | symbol, ...args: unknown[]): boolean {
      return sessionOf(this)?.intercepts(event, args[0]) || super.emit(event, ...args)
    }
  }

  defineMethods(Client.prototype, {
    connect(this: Client, callback?: Callback): unknown {
      return session(this).connect(callback)
    },
    query(this: Client, ...args: QueryArguments): unknown {
      return session(this).query(args)
    },
    // A pool calls these at each checkout, and a socket that is not connected would add a listener each time.
    ref(this: Client): void {
      if (session(this).mayHaveSocket) Reflect.apply(Reflect.get(Base.prototype, 'ref'), this, [])
    },
    unref(this: Client): void {
      if (session(this).mayHaveSocket) Reflect.apply(Reflect.get(Base.prototype, 'unref'), this, [])
    },
    end(this: Client, callback?: () => void): unknown {
      const ended = session(this).end()
      if (!callback) return ended
      const context = new AsyncContext()
      return void ended.then(() => callUser(context, callback))
    },
  })

  Object.defineProperty(Client.prototype, 'processID', {
    get(this: Client) {
      sessionOf(this)?.onProcessIdRead()
      return sessionOf(this)?.processId ?? null
    },
    set(this: Client, processId: number | null) {
      if (sessionOf(this)) session(this).processId = processId
    },
    configurable: true,
  })

  tieLoginsToTheirConnections(Client.prototype)
  defineMembers(
    Client.prototype,
    SCOPE_MEMBERS.filter((name) => !(name in Base.prototype)),
    (client) => {
      const own = session(client)
      if (!members.has(own)) members.set(own, scopeMembers(hosts.get(own.client) as Host, 'auto'))
      return members.get(own) as object
    },
  )
  return asStockClass(Client) as unknown as typeof PublicClient
}
