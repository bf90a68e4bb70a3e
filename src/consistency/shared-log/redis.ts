import { createHash, randomUUID } from 'node:crypto'
import { ignore } from '../../base/errors.js'
import type { RedisClient } from '../../base/options/types.js'
import { clearTimeout, nextTurn, setTimeout } from '../../base/time.js'
import { DDL, type LogRequest, SCRIPT } from './format.js'

/** How long to wait for a new connection, and for a reply, in milliseconds. */
const CONNECT_TIMEOUT = 1000
const REPLY_TIMEOUT = 250

const SCRIPT_HASH = createHash('sha1').update(SCRIPT).digest('hex')

const NOT_INSTALLED =
  'neither the `redis` nor the `ioredis` package could be loaded. Run `npm install redis`, or, in a bundled program, give write_log a client in place of a URL'

/** As much of a client of either package as we use. */
interface Client {
  /** Only ioredis has `call`. */
  call?(command: string, ...args: string[]): Promise<unknown>
  /** Only a node-redis cluster has `getSlotMaster`, and only a sentinel `getMasterNode`. */
  getSlotMaster?: unknown
  getMasterNode?: unknown
  sendCommand(...args: unknown[]): Promise<unknown>
  connect(): Promise<unknown>
  disconnect(): unknown
  destroy?(): unknown
  unref?(): void
  stream?: { unref(): void; destroy(): void }
  on(event: string, listener: (error: unknown) => void): unknown
}

type ClientFactory = (url: string) => Client

/** The name is a variable so that bundlers do not follow an import that may not be installed. */
const importOptional = (name: string) => import(/* webpackIgnore: true */ /* @vite-ignore */ name)

/** Our own clients neither reconnect nor queue: after a failure we make a new one, which also follows a changed address. */
const PACKAGES: Record<string, () => Promise<ClientFactory>> = {
  async redis() {
    const { createClient } = await importOptional('redis')
    return (url) => {
      const socket = { reconnectStrategy: false, connectTimeout: CONNECT_TIMEOUT }
      return createClient({ url, socket, disableOfflineQueue: true })
    }
  },
  async ioredis() {
    const { default: Redis } = await importOptional('ioredis')
    return (url) =>
      new Redis(url, {
        lazyConnect: true,
        retryStrategy: null,
        enableOfflineQueue: false,
        enableReadyCheck: false,
        connectTimeout: CONNECT_TIMEOUT,
      })
  },
}

async function loadFactory(packages: readonly string[]): Promise<ClientFactory | null> {
  for (const name of packages) {
    const factory = await PACKAGES[name]?.().catch(ignore)
    if (factory) return factory
  }
  return null
}

/** Runs the log's script, on the user's client or on a connection of our own that does not keep the process alive. */
export class RedisConnection {
  private readonly factory: Promise<ClientFactory | null> | null
  private own: { readonly client: Client; readonly ready: Promise<unknown> } | null = null
  /** Calls that have timed out and are still queued in the user's client. */
  private overdueCalls = 0
  private isClosed = false

  constructor(
    private readonly target: string | RedisClient,
    packages: readonly string[] = Object.keys(PACKAGES),
  ) {
    this.factory = typeof target === 'string' ? loadFactory(packages) : null
  }

  /** Rejects within the time-outs above. */
  async run(key: string, request: LogRequest): Promise<unknown> {
    if (this.factory === null) return this.runOnUsersClient(key, request)
    const factory = await this.factory
    if (factory === null) throw new Error(NOT_INSTALLED)
    if (this.isClosed) throw new Error('the client has ended')
    this.own ??= this.connect(factory)
    const { own } = this
    try {
      await own.ready
      return await withTimeout(evaluate(own.client, key, request), REPLY_TIMEOUT)
    } catch (error) {
      if (this.own === own) this.disconnect()
      throw error
    }
  }

  /** The cause of a failure in words, without the URL's password. */
  describe(error: unknown): string {
    const { message, code } = Object(error) as { message?: string; code?: string }
    const text = (message || code || 'unknown error').split('\n')[0] as string
    const password = typeof this.target === 'string' && URL.canParse(this.target) && new URL(this.target).password
    const advice = /^(MOVED|ASK) /.test(text) ? ' (this is a Redis Cluster: give write_log a cluster client)' : ''
    return (password ? text.replaceAll(password, '***') : text).slice(0, 300) + advice
  }

  /** Closes our own connection. The next call makes a new one. */
  disconnect(): void {
    const client = this.own?.client
    this.own = null
    if (!client) return
    try {
      if (client.call) {
        client.disconnect()
        client.stream?.destroy()
      } else void Promise.resolve(client.destroy ? client.destroy() : client.disconnect()).catch(ignore)
    } catch {
      // node-redis throws for a client that has closed by itself.
    }
  }

  /** Resolves once no package is being loaded. The user's client stays open. */
  async close(): Promise<void> {
    this.isClosed = true
    await this.factory
    await this.own?.ready.catch(ignore)
    this.disconnect()
  }

  private connect(factory: ClientFactory): NonNullable<RedisConnection['own']> {
    const client = factory(this.target as string)
    // ioredis reports the cause of a failed login as an event, and rejects only with "Connection is closed".
    const failed = new Promise((_, reject) => client.on('error', reject))
    client.unref?.()
    const connected = Promise.race([failed, client.connect()]).then(() => client.stream?.unref())
    return { client, ready: withTimeout(connected, CONNECT_TIMEOUT) }
  }

  private async runOnUsersClient(key: string, request: LogRequest): Promise<unknown> {
    if (this.overdueCalls > 0) throw new Error('the Redis client has not answered an earlier command')
    const call = evaluate(this.target as unknown as Client, key, request)
    try {
      return await withTimeout(call, REPLY_TIMEOUT)
    } catch (error) {
      this.overdueCalls++
      void call.catch(ignore).then(() => this.overdueCalls--)
      throw error
    }
  }
}

async function evaluate(client: Client, key: string, request: LogRequest): Promise<unknown> {
  const send = (command: string, script: string): Promise<unknown> => {
    const args = [script, '1', key, JSON.stringify(request)]
    if (client.call) return client.call(command.toLowerCase(), ...args)
    if (client.getSlotMaster) return client.sendCommand(key, false, [command, ...args])
    return client.getMasterNode ? client.sendCommand(false, [command, ...args]) : client.sendCommand([command, ...args])
  }
  try {
    return await send('EVALSHA', SCRIPT_HASH)
  } catch (error) {
    if (!String((error as Error | null)?.message).startsWith('NOSCRIPT')) throw error
    return send('EVAL', SCRIPT)
  }
}

/**
 * The time is counted in several timers, each of which lets waiting input be read first. A process that has stood
 * still, with a command unsent or its reply unread, so does not take Redis for dead.
 */
function withTimeout<T>(promise: Promise<T>, milliseconds: number): Promise<T> {
  const STEPS = 5
  return new Promise((resolve, reject) => {
    let timer: NodeJS.Timeout
    const wait = (steps: number): void => {
      const giveUp = () => void nextTurn().then(() => reject(new Error(`no answer within ${milliseconds} ms`)))
      timer = setTimeout(steps > 1 ? () => wait(steps - 1) : giveUp, milliseconds / STEPS)
    }
    wait(STEPS)
    void promise.then(resolve, reject).then(() => clearTimeout(timer))
  })
}

/** Runs the log's script on a scratch key, which expires. Resolves to null if that works, and otherwise to the cause. */
export async function checkWriteLog(target: string | RedisClient): Promise<string | null> {
  const connection = new RedisConnection(target)
  const edits = { [DDL]: { stamp: [''], open: {}, close: {} }, unused: { stamp: [], open: {}, close: {} } }
  try {
    await connection.run(`postgres-resolver:check:${randomUUID()}`, { reset: false, edits, reads: [DDL] })
    return null
  } catch (error) {
    return connection.describe(error)
  } finally {
    await connection.close()
  }
}
