import type { Handle } from '../adapters/postgres-js/internals.js'
import { disposable, type Grant, guardsLeases } from '../adapters/postgres-js/lease.js'
import type { Submission } from '../adapters/postgres-js/submission.js'
import { createSurface, isTemplate } from '../adapters/postgres-js/surface.js'
import type { TemplateClient } from '../adapters/postgres-js/template-client.js'
import type { Engine } from '../execution/engine.js'
import { PoolQuery } from '../execution/pool-query.js'
import type { Reservation } from '../execution/reservation.js'
import type { TransactionLease } from '../execution/transaction-lease.js'
import { currentFrame, type Frame, runInFrame, type Scope, scopeIn, valueIn } from '../scope/scope.js'

export type Callback = (handle: Handle) => unknown

/** The frame of the scope that a lazy query was made in, else of the one that starts it. Its row callbacks run there too. */
export function frameOf(submission: Submission, engine: Engine): Frame | undefined {
  const made = submission.context as Frame | undefined
  const started = currentFrame()
  const frame = made === started || valueIn(made, engine) !== undefined ? made : started
  if (submission.hasCallbacks) submission.bindCallbacks((callback) => runInFrame(frame, callback))
  return frame
}

export function surfaceFor(
  template: TemplateClient,
  engine: Engine,
  submit: (submission: Submission, scope: Scope) => void,
): Handle {
  return createSurface(template, {
    capture: currentFrame,
    submit: (submission) => submit(submission, scopeIn(frameOf(submission, engine), engine)),
  })
}

/** The driver's three ways of calling `savepoint`, as a name and a callback. */
export function readSavepointArguments(args: readonly unknown[]): [name: string | null, callback: Callback] {
  const [first, second] = args
  if (isTemplate(first)) return [null, (handle) => handle(first, ...args.slice(1))]
  return args.length === 1 ? [null, first as Callback] : [first as string, second as Callback]
}

/** What `sql.begin` gives its callback. */
export function transactionHandle(engine: Engine, lease: TransactionLease, grant: Grant): Handle {
  const handle = surfaceFor(engine.template, engine, (submission, scope) => lease.run(submission, grant, scope))
  const nest = (member: 'savepoint' | 'begin', first: unknown, callback: Callback): Promise<unknown> =>
    lease.nest(grant, member, first ? [first] : [], (inner) => callback(transactionHandle(engine, lease, inner)))

  handle.savepoint = (...args) => nest('savepoint', ...readSavepointArguments(args))
  if (grant.handle.begin) handle.begin = (...args) => nest('begin', args.length > 1 && args[0], args.at(-1) as Callback)
  for (const member of ['prepare', 'rollback']) if (member in grant.handle) handle[member] = grant.handle[member]
  return handle
}

/** What `sql.reserve` resolves to. */
export function reservedHandle(engine: Engine, reservation: Reservation, grant: Grant): Handle {
  const handle = surfaceFor(engine.template, engine, (submission, scope) => {
    // Version 3 lets a released handle go on running queries, as if on the pool.
    if (reservation.isReleased && !guardsLeases() && !reservation.stopped)
      new PoolQuery(engine, scope, 'primary', submission).start()
    else reservation.run(submission, grant, scope)
  })
  const release = (): void => reservation.release()
  handle.release = release
  disposable(handle, release, true)
  return handle
}
