import { connect, type Socket } from 'node:net'
import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'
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
    private readonly keepsProcessAlive: boolean,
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
    if (!this.keepsProcessAlive) socket.unref?.()
    if (this.destroyed) socket.destroy()
    return socket
  }

  destroy(): void {
    this.destroyed = true
    for (const socket of this.open) socket.destroy()
    this.open.clear()
  }
}

function dial({ path, host, port }: Settings): Socket {
  const address = { host: host[0], port: Number(port[0]) }
  const socket = connect(path ? { path } : address).on('error', ignore)
  if (dialect().major === 4) socket.setNoDelay(true)
  // Version 3 takes the TLS server name and the address in its errors from the socket.
  return path ? socket : Object.assign(socket, address)
}

/**
 * Version 4 closes its side of the socket along with a cancel request. PgBouncer 1.18 then drops the request, or
 * crashes. Under TLS that close is out of reach.
 */
export function withoutHangingUp<T>(settings: Settings, cancel: () => T): T {
  const { socket } = settings
  if (socket || settings.ssl) return cancel()
  settings.socket = async (_: Settings, host: string, port: number): Promise<Socket> => {
    await null
    const opened = dial({ ...settings, host: [host], port: [port] })
    const end = opened.end.bind(opened)
    return Object.assign(opened, { end: (request?: Uint8Array) => (request ? opened.write(request) : end()) })
  }
  try {
    return cancel()
  } finally {
    settings.socket = socket
  }
}
