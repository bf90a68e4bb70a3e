import type pg from 'pg'
import type { ConnectionSource, OnLost, Withdrawable } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Node } from '../../cluster/node.js'
import { runInFrame } from '../../execution/scope/scope.js'
import { Backend } from './adapter/backend.js'
import { unconnected } from './adapter/config.js'
import { PgConnection, transactOn } from './adapter/connection.js'
import type { PgEndpoint } from './adapter/endpoint.js'
import { asConnectFailure, cancellation, connectionError, notQueryable, terminated } from './adapter/errors.js'
import { breakConnection, type PgModule, replaceConnection } from './adapter/internals.js'
import type { Lender, Lenders } from './adapter/lenders.js'
import type { Settings } from './adapter/login.js'
import type { ClientLogin } from './client-login.js'
import type { Overflow } from './overflow.js'
import type { ResolverSource } from './resolver-source.js'

/** The methods of the class that our client extends, bound to the client. */
export interface Inherited {
  query(...args: unknown[]): unknown
  connect(...args: unknown[]): unknown
  end(...args: unknown[]): unknown
  emit(event: string | symbol, ...args: unknown[]): boolean
}

class OwnBackend extends Backend {
  readonly isShared = false

  constructor(
    driver: PgModule,
    client: pg.Client,
    settings: Settings,
    readonly query: Inherited['query'],
  ) {
    super(driver, client, settings)
  }
}

/** What the connection needs of its client's session. */
export interface SessionView {
  readonly source: ResolverSource
  readonly login: ClientLogin
  readonly overflow: Overflow | null
  /** Whether losing the connection would lose nothing. */
  readonly isReplaceable: boolean
}

/** `epoch` is that of the node's pool when the login began. A later one means that the connection is not trusted. */
type State =
  | { readonly kind: 'unused' | 'closed' }
  | { readonly kind: 'opening'; readonly node: Node; readonly epoch: number; readonly opened: Promise<PgConnection> }
  | { readonly kind: 'open'; readonly node: Node | null; readonly epoch: number }

/** A client's own connection to the primary. The same pg client connects again, to whichever node is the primary then. */
export class OwnConnection implements Lender {
  backend: Backend
  private connection: PgConnection
  private state: State = { kind: 'unused' }
  /** Counts the connections that were given up, so that a login can tell that it is no longer wanted. */
  private closings = 0
  private onLost: OnLost = ignore
  private lenders: Lenders | null = null

  constructor(
    private readonly driver: PgModule,
    private readonly client: pg.Client,
    private readonly inherited: Inherited,
    private settings: Settings,
    private readonly session: SessionView,
  ) {
    this.backend = new OwnBackend(driver, client, settings, inherited.query)
    this.connection = this.connectionOn(this.backend)
  }

  get isOpen(): boolean {
    return this.state.kind === 'open'
  }

  get isOpening(): boolean {
    return this.state.kind === 'opening'
  }

  get node(): Node | null {
    const { state } = this
    return state.kind === 'open' ? (state.node ?? this.session.source.resolver.cluster.nodes[0] ?? null) : null
  }

  /** For a plain client, which pg connects by itself. */
  adopt(): void {
    this.state = { kind: 'open', node: null, epoch: 0 }
  }

  /** A login that comes later than `connect` takes the options of its own time, since a password may have expired. */
  dropFirstOptions(): void {
    if (this.state.kind === 'unused') this.state = { kind: 'closed' }
  }

  sourceOn(node: Node): ConnectionSource {
    return {
      reserve: (onLost) => this.reserve(node, onLost),
      reserveIdle: (onLost) => (this.serves(node) ? this.handOver(onLost) : null),
      begin: (mode, body, onLost) => transactOn(this.reserve(node, onLost), mode, body),
    }
  }

  /** Resolves when the client has a connection to the node. */
  open(node: Node): Promise<PgConnection> {
    // The client has broken for good, which says nothing more about the node.
    if (this.isOpen && this.backend.isGone) return Promise.reject(notQueryable())
    if (this.serves(node)) return Promise.resolve(this.connection)
    const { state } = this
    const { epoch } = node.pools
    if (state.kind === 'opening' && state.node === node && state.epoch === epoch) return state.opened
    const error = connectionError('CONNECTION_CLOSED')
    if (state.kind === 'opening') this.close(error)
    // The session hears of this as of any loss, and decides whether the client can go on.
    if (state.kind === 'open') this.backend.destroy(error)
    if (this.isOpen) return Promise.reject(notQueryable())

    const isUnused = state.kind === 'unused'
    // A connection that was opened inside a scope would keep that scope for all its later events.
    const opened = runInFrame(undefined, () => this.connect(node, epoch, isUnused))
    this.state = { kind: 'opening', node, epoch, opened }
    return opened
  }

  /** Gives the connection up, or the attempt to open one, and leaves the client able to connect again. */
  close(error: Error): void {
    const { backend } = this
    this.state = { kind: 'closed' }
    this.closings++
    this.lenders?.leave(this)
    this.renew({ ...this.settings, stream: unconnected }, error)
    this.session.overflow?.freeConnection(this)
    this.abandon(backend, error)
  }

  /** Fails the work on a connection that is gone. */
  abandon(backend: Backend, error: Error): void {
    const { onLost } = this
    this.onLost = ignore
    backend.leave(error, true)
    onLost(error)
  }

  tryLending(): PgConnection | null {
    const { state, backend } = this
    const isTrusted = state.kind === 'open' && state.epoch === state.node?.pools.epoch
    if (!isTrusted || backend.isGone || !backend.isIdle || backend.status !== 'I') return null
    const loan = backend.lend()
    return new PgConnection(backend, loan.release, loan)
  }

  private serves(node: Node): boolean {
    const { state, session } = this
    if (state.kind !== 'open' || this.backend.isGone) return false
    if (!session.source.resolver.cluster.isMonitored) return true
    return state.node === node && (state.epoch === node.pools.epoch || !session.isReplaceable)
  }

  private reserve(node: Node, onLost: OnLost): Withdrawable<PgConnection> {
    let withdraw: (() => void) | null = null
    const request = new Promise<PgConnection>((resolve, reject) => {
      withdraw = () => reject(cancellation(this.driver))
      this.open(node).then(() => withdraw && resolve(this.handOver(onLost)), reject)
    })
    const cancel = async (): Promise<void> => {
      withdraw?.()
      withdraw = null
    }
    return Object.assign(request, { cancel })
  }

  private handOver(onLost: OnLost): PgConnection {
    this.onLost = onLost
    return this.connection
  }

  private connectionOn(backend: Backend): PgConnection {
    return new PgConnection(backend, () => {
      if (backend === this.backend) this.onLost = ignore
    })
  }

  private async connect(node: Node, epoch: number, isUnused: boolean): Promise<PgConnection> {
    const { closings } = this
    const { source, login, overflow } = this.session
    const { monitor } = source.resolver
    const checkWanted = (): void => {
      if (closings !== this.closings) throw connectionError('CONNECTION_CLOSED')
    }
    const logIn = async (isAsMade: boolean): Promise<void> => {
      if (!isAsMade) this.renew(login.settingsFor(node), terminated())
      await (this.inherited.connect() as Promise<unknown>).catch((error) => Promise.reject(asConnectFailure(error)))
      checkWanted()
      login.onAccepted()
      await this.backend.identify(login.isUnlikeReplicas ? null : node.pools.watcher)
    }
    try {
      await overflow?.allowConnection(this)
      checkWanted()
      this.lenders = login.isUnlikeReplicas ? null : (node.spec.endpoint as PgEndpoint).lenders
      this.lenders?.join(this)
      for (let tries = 0; ; tries++) {
        try {
          await monitor.whileConnecting(node, logIn(tries === 0 && isUnused && source.isNamed(node)))
          break
        } catch (error) {
          checkWanted()
          const room = monitor.whenRoomIsMade(node, error, tries)
          if (room === null) throw error
          await room
          checkWanted()
        }
      }
      checkWanted()
      // The identification may have shown that the address leads to another server now.
      if (epoch !== node.pools.epoch) throw connectionError('CONNECTION_CLOSED')
    } catch (error) {
      if (closings === this.closings) this.close(error as Error)
      throw error
    }
    this.state = { kind: 'open', node, epoch }
    this.backend.owner = { onIdle: () => this.lenders?.offer(this), onGone: () => this.lenders?.leave(this) }
    this.lenders?.offer(this)
    return this.connection
  }

  private renew(settings: Settings, error: Error): void {
    const { driver, client } = this
    const unused = new driver.Client(settings)
    breakConnection(client, error)
    replaceConnection(client, unused)
    this.settings = settings
    this.backend = new OwnBackend(driver, client, settings, this.inherited.query)
    this.connection = this.connectionOn(this.backend)
  }
}
