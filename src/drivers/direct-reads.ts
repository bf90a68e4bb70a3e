import { Buffer } from 'node:buffer'
import { Socket, type SocketConstructorOpts } from 'node:net'
import type { Duplex } from 'node:stream'

const READ_SIZE = 65_536

/** Other runtimes have Node's classes, but not all of their options. */
const isNode = (): boolean => /^(Node\.js|$)/.test(Reflect.get(globalThis, 'navigator')?.userAgent ?? '')

/**
 * For a connection without TLS, in place of a socket that has not connected. Node would allocate 64 KB for each read,
 * and then shrink that. This one reads into the same bytes each time, and hands on a copy of those that came.
 */
export function withOneReadBuffer<T extends Duplex>(unused: T): T | Socket {
  if (unused.constructor !== Socket || !isNode()) return unused
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE)
  const callback = (length: number): boolean => {
    const chunk = Buffer.allocUnsafe(length)
    buffer.copy(chunk, 0, 0, length)
    return socket.push(chunk)
  }
  const socket: Socket = new Socket({ onread: { buffer, callback } } as SocketConstructorOpts)
  return socket
}

/**
 * After each chunk, a stream schedules a tick in which to ask its source for more, though a socket goes on reading
 * unasked. That tick is a twentieth of the client's work for a short query. So a chunk that the stream would only pass
 * on goes straight to its listeners. Whatever a COPY has paused or put back is still buffered by the stream.
 */
export function readDirectly(stream: Duplex): void {
  if (stream instanceof Socket && stream.push === Socket.prototype.push) stream.push = pushDirectly
}

function pushDirectly(this: Socket, chunk: unknown, encoding?: BufferEncoding): boolean {
  const isPassedOn = this.readableFlowing === true && this.readableLength === 0 && Buffer.isBuffer(chunk)
  return (isPassedOn && this.emit('data', chunk)) || Socket.prototype.push.call(this, chunk, encoding)
}
