import { Buffer } from 'node:buffer'
import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'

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
