import { AsyncResource } from 'node:async_hooks'

/** Keeps the async context that is current at its making, for running something there later. */
export class AsyncContext extends AsyncResource {
  constructor() {
    super('postgres-resolver')
  }

  /** A context keeps no process alive. Jest's `--detectOpenHandles` asks this, and would otherwise report a leak. */
  hasRef(): boolean {
    return false
  }
}
