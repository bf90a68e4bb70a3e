import type { Readable, Writable } from 'node:stream'
import { ignore } from '../../errors.js'
import { dialect } from './dialect.js'

export type CopyStream = Readable | Writable

export function isStream(value: unknown): value is CopyStream {
  return typeof value === 'object' && value !== null && 'pipe' in value
}

/** Calls back, ahead of the caller's own listeners, where the stream shows that the connection is done with the COPY. */
export function watchStream(stream: CopyStream, onOver: () => void): void {
  stream.prependOnceListener('finish', onOver)
  stream.prependOnceListener('end', onOver)
  if (dialect().major === 3 && 'push' in stream) stream.prependOnceListener('close', () => discardRest(stream))
  else stream.prependOnceListener('close', onOver)
}

/** The error of a COPY that fails early comes in one packet with its stream, before the caller can listen for it. */
export function postponeErrors(stream: CopyStream): void {
  const destroy = stream._destroy.bind(stream)
  stream._destroy = (cause, done) => destroy(cause, (error) => (error ? setImmediate(done, error) : done()))
}

/** Ends a stream that no caller will get. Left open it holds its connection, and its error would be uncaught. */
export function discardStream(stream: CopyStream): void {
  stream.on('error', ignore)
  stream.destroy(new Error('The caller gave up this COPY'))
}

/** Version 3 pauses the socket for a slow reader, and leaves it paused if the stream then ends or is destroyed. */
function discardRest(stream: Readable): void {
  stream.push = () => true
  try {
    stream._read(0)
  } catch {
    // The socket has closed.
  }
}
