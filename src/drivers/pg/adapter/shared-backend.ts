import type pg from 'pg'
import { ignore } from '../../../base/errors.js'
import { clearTimeout, now, setTimeout } from '../../../base/time.js'
import { Backend } from './backend.js'
import { asConnectFailure, asLoss } from './errors.js'
import { breakConnection, connectUntraced, type PgModule } from './internals.js'
import type { Settings } from './login.js'

/** How long an idle connection gets to say goodbye, in milliseconds. A silent server never answers. */
export const GOODBYE_TIMEOUT = 500

/** A connection that we opened, in a node's pool or for probes, as opposed to that of a client of the application's. */
export class SharedBackend extends Backend {
  readonly isShared = true
  readonly openedAt = now()
  idleSince = 0
  uses = 0
  private readonly parsers: { current: pg.CustomTypesConfig }
  private readonly closed: Promise<void>

  /** `settings.Client` is a subclass of pg's that the application wants for its connections. */
  constructor(driver: PgModule, settings: Settings) {
    const Client = (settings.Client ?? driver.Client) as typeof pg.Client
    const parsers = { current: settings.types ?? driver.types }
    const types: pg.CustomTypesConfig = { getTypeParser: (oid, format) => parsers.current.getTypeParser(oid, format) }
    super(driver, new Client({ ...settings, types, pipeline: false }), settings)
    this.parsers = parsers
    this.closed = new Promise((resolve) => this.wire.once('end', resolve))
    this.client.on('error', (error) => this.lose(error))
    this.client.on('drain', () => this.onDrain())
    this.client.on('notice', (notice) => this.onNotice(notice))
  }

  query(...args: unknown[]): void {
    Reflect.apply(this.client.query, this.client, args)
  }

  override parseWith(types: pg.CustomTypesConfig): void {
    this.parsers.current = types
  }

  open(): Promise<void> {
    const { client, driver } = this
    return new Promise<void>((resolve, reject) => {
      // A subclass may fetch a token or set the session up in its own `connect`.
      if (client.connect !== driver.Client.prototype.connect) client.connect().then(() => resolve(), reject)
      else connectUntraced(client, (error) => (error ? reject(error) : resolve()))
    }).catch((error) => Promise.reject(asConnectFailure(error)))
  }

  /** Whatever is running or queued gets `error`. An idle connection tells the server first, if `politely`. */
  close(politely: boolean, error: Error): Promise<void> {
    if (this.isGone) return this.closed
    const saysGoodbye = politely && this.isIdle
    this.leave(error, false)
    if (saysGoodbye) {
      const timer = setTimeout(() => this.wire.stream.destroy(), GOODBYE_TIMEOUT)
      void this.closed.then(() => clearTimeout(timer))
      this.client.end(ignore)
    } else breakConnection(this.client, error)
    return this.closed
  }

  private lose(error: Error): void {
    if (this.isGone) return
    this.wire.stream.destroy()
    this.leave(asLoss(error), true)
  }
}
