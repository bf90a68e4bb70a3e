import type { Driver, Handle, Query } from '../../base/driver/port.js'
import { currentFrame, type Frame, runInFrame, type Scope, scopeIn, valueIn } from '../scope/scope.js'

export type Callback = (handle: Handle) => unknown

/** The frame of the scope that a lazy query was made in, or else was started in. Row callbacks are bound to that frame. */
export function frameOf(query: Query, owner: object): Frame | undefined {
  const made = query.context as Frame | undefined
  const started = currentFrame()
  const frame = made === started || valueIn(made, owner) !== undefined ? made : started
  if (query.hasCallbacks) query.bindCallbacks((callback) => runInFrame(frame, callback))
  return frame
}

/** A handle of the driver's kind, whose queries go to `submit` with their scopes. */
export function handleFor(owner: { readonly driver: Driver }, submit: (query: Query, scope: Scope) => void): Handle {
  return owner.driver.createHandle({
    capture: currentFrame,
    submit: (query) => submit(query, scopeIn(frameOf(query, owner), owner)),
  })
}

/** The three ways of calling `savepoint`, as a name and a callback: with a function, a name too, or a template. */
export function readSavepointArguments(args: readonly unknown[]): [name: string | null, callback: Callback] {
  const [first, second] = args
  if (Array.isArray(first)) return [null, (handle) => (handle as Handle & ((...all: unknown[]) => unknown))(...args)]
  return args.length === 1 ? [null, first as Callback] : [first as string, second as Callback]
}
