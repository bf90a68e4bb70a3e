import * as hooks from 'node:async_hooks'
import { connect, type Socket } from 'node:net'
import { ignore } from '../../base/errors.js'
import { connectionError } from './errors.js'
import type { Settings } from './internals.js'

type SocketFactory = (settings: Settings, ...address: unknown[]) => Socket | Promise<Socket>

/**
 * Opens a client's sockets and keeps hold of them. The driver can only ask a silent server to hang up,
 * and would then wait for ever.
 */
export class Sockets {
  private readonly open = new Set<Socket>()
  isDestroyed = false

  constructor(
    private readonly settings: Settings,
    /** A control connection does not keep the process alive. */
    private readonly purpose: 'pool' | 'control',
  ) {}

  /** Whether to give the driver `create`. Under workerd, version 3 can start TLS only on a socket of its own making. */
  get canCreate(): boolean {
    return Boolean(this.settings.socket) || Reflect.get(globalThis, 'navigator')?.userAgent !== 'Cloudflare-Workers'
  }

  get count(): number {
    return this.live.length
  }

  /** The driver's `socket` option. */
  readonly create = async (settings: Settings, ...address: unknown[]): Promise<Socket> => {
    // An immediate connection error is emitted on the next tick. Starting from a microtask lets the driver listen first.
    await null
    if (this.isDestroyed) throw connectionError('CONNECTION_DESTROYED', this.settings)
    const custom = this.settings.socket as SocketFactory | undefined
    const socket = custom ? await custom(settings, ...address) : dial(this.settings)
    for (const known of this.open) if (known.destroyed) this.open.delete(known)
    this.open.add(socket)
    if (this.purpose === 'control') {
      socket.unref?.()
      socket.setNoDelay?.(true)
    }
    if (this.isDestroyed) socket.destroy()
    return socket
  }

  /** The socket whose data is being handled just now, or all that are open where the runtime does not say. */
  reading(): Socket[] {
    const open = this.live
    if (open.length < 2) return open
    // Under TLS the resource is the one that wraps the socket's.
    const resource = hooks.executionAsyncResource?.() as { _parent?: object } | undefined
    const handles = [resource, resource?._parent].filter(Boolean)
    const exact = open.filter((socket) => handles.includes(Reflect.get(socket, '_handle')))
    return exact.length > 0 ? exact : open
  }

  destroy(): void {
    this.isDestroyed = true
    for (const socket of this.live) {
      // A TLS socket closes with the one beneath it. Until it hears, a write on it ends a process that runs version 3.
      if (this.settings.ssl) socket.emit('close', false)
      socket.destroy()
    }
    this.open.clear()
  }

  private get live(): Socket[] {
    return [...this.open].filter(({ destroyed }) => !destroyed)
  }
}

export function dial({ path, host, port }: Settings): Socket {
  const address = { host: host[0], port: Number(port[0]) }
  const socket = connect(path ? { path } : address).on('error', ignore)
  // Version 3 takes the TLS server name and the address in its errors from the socket.
  return path ? socket : Object.assign(socket, address)
}
