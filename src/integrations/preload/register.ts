import { isMainThread, parentPort } from 'node:worker_threads'
import { isDisabled, replicaUrlsFrom } from '../../base/options/environment.js'
import { processWide } from '../../base/process-wide.js'
import { watchDrivers } from './hooks.js'
import { say, startNotices } from './notices.js'
import { takeOver } from './takeover.js'
import { readVariables } from './variables.js'

/**
 * The preload, which gives an unmodified program the resolver in place of `pg` and `postgres`:
 *
 * ```sh
 * REPLICA_URLS=postgres://replica-1,postgres://replica-2 node --import postgres-resolver/register app.js
 * ```
 */
function preload(): void {
  if (isDisabled()) {
    // The variables are not checked, so that the switch also helps where they are wrong. Scopes must go on working.
    if (replicaUrlsFrom().length > 0 || process.env.POSTGRES_RESOLVER_OPTIONS)
      watchDrivers(takeOver({}, 'with no replicas, since POSTGRES_RESOLVER_DISABLED is set', startNotices()))
    return
  }
  const options = readOrExit()
  const { length } = options.replicas
  if (length === 0) return
  const log = String(options.write_log ?? '').trim() ? ' through a write log' : ''
  const summary = `with ${length} replica${length === 1 ? '' : 's'} and ${options.consistency} consistency${log}`
  watchDrivers(takeOver(options, summary, startNotices()))
}

function readOrExit(): ReturnType<typeof readVariables> {
  try {
    return readVariables(process.env)
  } catch (error) {
    // A stack trace would bury the one line that matters.
    say(`cannot start: ${(error as Error).message}`)
    return process.exit(1)
  }
}

// Node also runs `--require` in the thread of its module hooks, which has no parent port and runs none of the program.
if (isMainThread || parentPort !== null) {
  // The flag may be given twice, as in NODE_OPTIONS and on the command line.
  processWide('preload', () => {
    preload()
    return true
  })
}
