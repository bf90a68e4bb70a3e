import { connect, type Socket } from 'node:net'
import { ignore } from '../../errors.js'
import { connectionError } from './errors.js'
import type { Settings } from './internals.js'

type SocketFactory = (settings: Settings, ...address: unknown[]) => Socket | Promise<Socket>

/**
 * Opens a client's sockets and keeps hold of them. The driver can only ask a silent server to hang up,
 * and would then wait for ever.
 */
export class Sockets {
  private readonly open = new Set<Socket>()
  private destroyed = false

  constructor(
    private readonly settings: Settings,
    /** A control connection does not keep the process alive. */
    private readonly purpose: 'pool' | 'control',
  ) {}

  /** The driver's `socket` option. */
  readonly create = async (settings: Settings, ...address: unknown[]): Promise<Socket> => {
    // An immediate connection error is emitted on the next tick. Starting from a microtask lets the driver listen first.
    await null
    if (this.destroyed) throw connectionError('CONNECTION_DESTROYED', this.settings)
    const custom = this.settings.socket as SocketFactory | undefined
    const socket = custom ? await custom(settings, ...address) : dial(this.settings)
    for (const known of this.open) if (known.destroyed) this.open.delete(known)
    this.open.add(socket)
    if (this.purpose === 'control') {
      socket.unref?.()
      socket.setNoDelay?.(true)
    }
    if (this.destroyed) socket.destroy()
    return socket
  }

  destroy(): void {
    this.destroyed = true
    for (const socket of this.open) socket.destroy()
    this.open.clear()
  }
}

export function dial({ path, host, port }: Settings): Socket {
  const address = { host: host[0], port: Number(port[0]) }
  const socket = connect(path ? { path } : address).on('error', ignore)
  // Version 3 takes the TLS server name and the address in its errors from the socket.
  return path ? socket : Object.assign(socket, address)
}
