import { isDeepStrictEqual } from 'node:util'
import type pg from 'pg'
import type { Node } from '../../cluster/node.js'
import { unconnected } from './adapter/config.js'
import type { PgEndpoint } from './adapter/endpoint.js'
import { internalsOf } from './adapter/internals.js'
import type { Settings } from './adapter/login.js'
import type { ResolverSource } from './resolver-source.js'

/** A client that differs from its pool in one of these could get other answers than the replicas' connections do. */
const DECISIVE = ['host', 'port', 'user', 'database', 'options', 'statement_timeout', 'lock_timeout', 'stream']
const OTHERS = ['password', 'ssl', 'application_name', 'query_timeout', 'idle_in_transaction_session_timeout']

/** How one client logs in: as its pool or group says, but for what a subclass or a new token has changed. */
export class ClientLogin {
  /** Whether the client's reads must stay on its own connection. */
  readonly isUnlikeReplicas: boolean
  private readonly changes: Settings
  /** The password that the nodes inherit, which the client's own replaces. */
  private readonly sharedPassword: unknown
  private ownPassword: Settings['password']

  constructor(
    private readonly source: ResolverSource,
    client: pg.Client,
    stream: Settings['stream'],
  ) {
    const { settings } = source
    const shared = loginOf(new source.driver.Client({ ...settings, stream: unconnected }), settings.stream)
    const own = loginOf(client, stream)
    const changed = [...DECISIVE, ...OTHERS].filter((field) => !isDeepStrictEqual(own[field], shared[field]))
    const { password, ...changes }: Settings = Object.fromEntries(changed.map((field) => [field, own[field]]))
    this.isUnlikeReplicas = changed.some((field) => DECISIVE.includes(field))
    this.changes = changes
    this.sharedPassword = shared.password
    this.ownPassword = password ?? undefined
  }

  settingsFor(node: Node): Settings {
    const settings = { ...(node.spec.endpoint as PgEndpoint).settings(), ...this.changes }
    const isInherited = settings.password === this.sharedPassword
    return isInherited && this.ownPassword !== undefined ? { ...settings, password: this.ownPassword } : settings
  }

  /** From now on the client logs in with the latest accepted password, since its own may expire. */
  onAccepted(): void {
    if (this.ownPassword === undefined || this.isUnlikeReplicas) return
    this.source.usePassword(this.ownPassword)
    this.ownPassword = undefined
  }
}

/** Applications assign the address and the password to the client itself, and pg reads them there. */
function loginOf(client: pg.Client, stream: unknown): Record<string, unknown> {
  const { host, port, password } = client
  return { ...internalsOf(client).connectionParameters, host, port, password, stream }
}
