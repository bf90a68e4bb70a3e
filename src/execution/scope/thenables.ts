import { currentFrame, type Frame, runInFrame } from './scope.js'

const CONTINUATIONS = new Set<unknown>(['then', 'catch', 'finally'])

/** A thenable that may start its work only when it is awaited, such as a query builder. */
function isLazy(value: unknown): value is object {
  const then = typeof value === 'object' && value !== null ? (value as { then?: unknown }).then : undefined
  return typeof then === 'function' && (value as object).constructor !== Promise
}

/**
 * Makes what a scope's callback returns belong to that scope. A Drizzle or Knex builder starts when it is awaited, which
 * is after the callback has returned. It stays lazy and can still be extended, but its methods now run in the frame.
 */
export function bindToFrame<T>(returned: T, frame: Frame | undefined): T {
  if (Array.isArray(returned) && returned.some(isLazy)) return returned.map((each) => bindToFrame(each, frame)) as T
  if (!isLazy(returned)) return returned
  return new Proxy(returned, {
    get(thenable, key) {
      const member: unknown = Reflect.get(thenable, key)
      if (typeof member !== 'function' || key === 'constructor') return member
      return (...given: unknown[]) => {
        const args = CONTINUATIONS.has(key) ? given.map(inFrameOf(currentFrame())) : given
        return bindToFrame(
          runInFrame(frame, () => member.apply(thenable, args)),
          CONTINUATIONS.has(key) ? currentFrame() : frame,
        )
      }
    },
  })
}

/** The code that follows the thenable is the caller's, and stays outside the scope. */
function inFrameOf(frame: Frame | undefined): (argument: unknown) => unknown {
  return (argument) => {
    if (typeof argument !== 'function') return argument
    return (...args: unknown[]) =>
      runInFrame(frame, () => {
        const returned: unknown = argument(...args)
        return isLazy(returned) ? Promise.resolve(returned) : returned
      })
  }
}
