import { ignore } from '../../base/errors.js'
import { setImmediate } from '../../base/time.js'
import { adapterOf } from './installation.js'
import type { CopyStream, Settings } from './internals.js'

export function isStream(value: unknown): value is CopyStream {
  return typeof value === 'object' && value !== null && 'pipe' in value
}

/** Calls back, ahead of the caller's own listeners, where the stream shows that the connection is done with the COPY. */
export function watchStream(stream: CopyStream, settings: Settings, onOver: () => void): void {
  stream.prependOnceListener('finish', onOver)
  stream.prependOnceListener('end', onOver)
  adapterOf(settings).onStreamClosed(stream, onOver)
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

/** Holds back the 'finish' of a COPY FROM. `onWritten` gets the function that lets it through. */
export function delayFinish(stream: CopyStream, onWritten: (finish: () => void) => void): void {
  if (!('write' in stream)) return
  const final = stream._final.bind(stream)
  stream._final = (done) => final((error) => (error ? done(error) : onWritten(done)))
}
