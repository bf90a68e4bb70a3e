import pg, { type TransactionStatus } from 'pg'
import { ignore } from '../../base/errors.js'
import { clearTimeout, setTimeout } from '../../base/time.js'
import type { Resolver } from '../../client/resolver.js'
import { currentFrame, runInFrame } from '../../execution/scope/scope.js'
import { copyOptions, resolveConfig, unconnected } from './adapter/config.js'
import type { PgEndpoint } from './adapter/endpoint.js'
import { connectionError, terminated } from './adapter/errors.js'
import { internalsOf } from './adapter/internals.js'
import { call, enter } from './caller.js'
import { addScopeMembers, lazyHost } from './resolver-host.js'
import type { ResolverSource } from './resolvers.js'
import { selfOf } from './self.js'
import { ClientSession, sessions } from './session.js'
import { SharedSource } from './shared-source.js'
import type { ClientConfig, ScopeMembers } from './types.js'

/** The options of each pool, which it passes to its clients, and the resolver that those use. */
export const poolSources = new WeakMap<object, ResolverSource>()

type Done = (error: unknown, client?: unknown) => void

export interface Client extends ScopeMembers {}

/** pg's `Client` as a lazy connection: it holds a real one only from the first statement that needs the primary. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the constructor adds those members
export class Client extends pg.Client {
  readonly #session = new ClientSession(this)
  readonly #source: ResolverSource
  readonly #connectTimeout: number
  #ended: Promise<void> | null = null

  constructor(config?: string | ClientConfig) {
    const options = copyOptions(config)
    super({ ...options, stream: unconnected })
    const poolSource = poolSources.get(config as object)
    if (!poolSource) resolveConfig(options)
    this.#source = poolSource ?? new SharedSource(options)
    // A pool keeps the time itself, and has its own words for it.
    this.#connectTimeout = poolSource ? 0 : Number(options.connectionTimeoutMillis) || 0
    sessions.set(this, this.#session)

    const resolverOf = (): Resolver => this.#source.acquire()
    addScopeMembers(this, lazyHost(resolverOf))
  }

  override connect(): Promise<this>
  override connect(callback: ((error: Error) => void) | ((error: null, client: this) => void)): void
  override connect(callback?: unknown): unknown {
    if (typeof callback === 'function') return selfOf(this).#connect(callback as Done)
    return new Promise((resolve, reject) => selfOf(this).#connect((error) => (error ? reject(error) : resolve(this))))
  }

  override end(): Promise<void>
  override end(callback: (error: Error) => void): void
  override end(callback?: unknown): unknown {
    const self = selfOf(this)
    self.#ended ??= self.#close()
    if (typeof callback !== 'function') return self.#ended
    return void self.#ended.then(() => enter(currentFrame(), callback as () => void))
  }

  override getTransactionStatus(): TransactionStatus {
    return selfOf(this).#session.status
  }

  ref(): void {
    selfOf(this).#session.setReferenced(true)
  }

  unref(): void {
    selfOf(this).#session.setReferenced(false)
  }

  static {
    // Set like this, it keeps the overloads that pg declares.
    Client.prototype.query = function query(this: Client, config: unknown, values?: unknown, callback?: unknown) {
      const session = selfOf(this).#session
      return call(session, session, config, values, callback)
    } as Client['query']
    // An accessor on each client would turn it into a hash table. pg's constructor assigns to this one.
    Object.defineProperty(Client.prototype, 'processID', {
      get(this: Client) {
        return this === Client.prototype ? null : selfOf(this).#session.processId
      },
      set: ignore,
      configurable: true,
    })
  }

  #connect(callback: Done): void {
    const state = internalsOf(this)
    const frame = currentFrame()
    if (state._connecting || state._connected || state._ending) {
      process.nextTick(callback, new Error('Client has already been connected. You cannot reuse a client.'))
      return
    }
    state._connecting = true
    const failed = (error: unknown): void => {
      void this.end()
      enter(frame, () => callback(error))
    }
    const connected = (resolver: Resolver): void => {
      if (state._ending) throw terminated()
      Object.assign(state, { _connecting: false, _connected: true })
      this.#announceParameters(resolver)
      this.#session.start(resolver)
      enter(frame, () => {
        callback(null, this)
        this.emit('connect')
      })
    }
    runInFrame(undefined, () => this.#reach())
      .then(connected)
      .catch(failed)
  }

  #reach(): Promise<Resolver> {
    let timer: NodeJS.Timeout | undefined
    return new Promise<Resolver>((resolve, reject) => {
      this.#source.connect().then(() => resolve(this.#source.acquire()), reject)
      // This is how pg's pool gives up on a client.
      internalsOf(this).connection.stream.once('close', () => reject(connectionError('CONNECTION_CLOSED')))
      if (this.#connectTimeout)
        timer = setTimeout(() => reject(connectionError('CONNECT_TIMEOUT')), this.#connectTimeout)
    }).finally(() => clearTimeout(timer))
  }

  /** Sequelize takes the server's version from these messages. */
  #announceParameters({ cluster }: Resolver): void {
    const primaryFirst = [...cluster.writers, ...cluster.nodes].map(({ spec }) => spec.endpoint as PgEndpoint)
    for (const message of primaryFirst.find(({ parameters }) => parameters.size > 0)?.parameters.values() ?? [])
      internalsOf(this).connection.emit('parameterStatus', message)
  }

  async #close(): Promise<void> {
    const state = internalsOf(this)
    const wasUsed = state._connecting || state._connected
    state._ending = true
    if (this.pipeline || this.#session.isAbandoned) await this.#session.whenDrained()
    await this.#session.close()
    await this.#source.release()
    state._ended = true
    if (wasUsed) process.nextTick(() => this.emit('end'))
  }
}
