import { isConnectionLoss } from '../base/driver/faults.js'
import { runningTime } from '../base/time.js'
import { MAX_RETRIES_WHEN_FULL } from '../cluster/monitor/connection-limit.js'
import type { Attempt, Outcome } from './attempt.js'
import { decide, diagnose, type FailedAttempt, type Next } from './decide.js'
import { cancelled } from './dispatch/refusals.js'
import type { Operation } from './operation.js'

/**
 * The life of every statement, and of every request for a connection: route, acquire a node, send, and then either
 * record the outcome and answer, or go round again. Never rejects.
 *
 * A step returns a promise only where it has to wait, so a warm query is sent before this function first yields. While
 * it waits, a timeout, a signal or the client's end may fail the operation, which is why each wait is followed by a check.
 */
export async function execute(operation: Operation): Promise<void> {
  try {
    operation.open()
    if (operation.isDone) return
    const routing = operation.chooseRoute()
    operation.route = routing instanceof Promise ? await operation.whileWaiting(routing) : routing

    while (!operation.isDone) {
      const acquiring = operation.acquire()
      if (acquiring) await operation.whileWaiting(acquiring)
      if (operation.isDone) return

      const attempt = operation.attempt as Attempt
      if (attempt.outcome === null) operation.send(attempt)
      const outcome = await attempt.ended
      if (operation.isDone) return

      if (outcome.kind === 'result') operation.onNodeAnswered(attempt)
      else {
        const finding = examine(operation, attempt, outcome)
        const cause = finding instanceof Promise ? await finding : finding
        if (operation.isDone) return
        const next = decide(operation.describe(attempt, cause), operation.parts.policy.retries)
        if (startsOver(operation, attempt, outcome, cause, next)) continue
      }

      const recording = operation.record(attempt, outcome)
      if (recording) await recording
      if (outcome.kind === 'result') operation.succeed(outcome.value)
      else operation.fail('error' in outcome ? outcome.error : cancelled())
      return
    }
  } catch (error) {
    operation.fail(error)
  }
}

type Cause = FailedAttempt['cause']
type Failure = Exclude<Outcome, { kind: 'result' }>

/** Finds out why an attempt failed, and tells the cluster what that says of the node. */
function examine(operation: Operation, attempt: Attempt, outcome: Failure): Cause | Promise<Cause> {
  const { cluster, monitor } = operation.parts
  const { node, pool } = attempt
  // The operation leaves first, so that the retirement of its pool does not recall it.
  operation.vacate()
  if (outcome.kind === 'recalled') return 'recalled'
  if (outcome.kind === 'node-lost') return 'node-fault'
  const isCallersError = outcome.kind === 'error' && operation.isCallersError(outcome.error)
  const isLoss = outcome.kind === 'error' && !isCallersError && isConnectionLoss(outcome.error)
  if (!isLoss) node.answers++
  if (outcome.kind === 'replica-behind') return 'replica-behind'

  const { error } = outcome
  const isOnPrimary = node.serverType === 'primary'
  const diagnosis = isCallersError ? 'own' : diagnose(error, isOnPrimary, operation.target !== 'replica')
  const isNodesFault = diagnosis === 'node-fault' || diagnosis === 'full'
  if (pool && !isOnPrimary && !operation.isStopped) cluster.recordRead(node, !isNodesFault)
  if (pool && isLoss && (!operation.isStopped || !pool.survivesBrokenConnection))
    monitor.onConnectionLoss(node, pool, error, operation.mayHaveBrokenPool(error))

  if (diagnosis === 'full' && !operation.isSent && !operation.isStopped && monitor.makeRoom(node))
    return ++operation.retriesWhenFull > MAX_RETRIES_WHEN_FULL ? 'full' : 'made-room'
  if (diagnosis !== 'read-only') return diagnosis
  // A primary that has turned read-only refuses in the same words as a standby, so a probe has to tell which.
  const probing = monitor.isDemoted(node)
  const mayFollow = operation.canStartOver && operation.cannotHaveCommitted && !operation.hasFailed
  return mayFollow ? probing.then((isDemoted) => (isDemoted ? 'demoted' : 'read-only')) : 'read-only'
}

/** Carries out a decision to try again. Returns false where the operation is to finish. */
function startsOver(operation: Operation, { node }: Attempt, outcome: Failure, cause: Cause, next: Next): boolean {
  const { retryBudget, dispatcher } = operation.parts
  if (next === 'finish' || (next === 'retry-on-budget' && !retryBudget.spend())) return false
  const error = outcome.kind === 'node-lost' ? outcome.cause : 'error' in outcome ? outcome.error : null

  if (next === 'use-primary') operation.rerouteToPrimary(cause === 'refused', error)
  else if (next !== 'select-again') {
    if (next === 'requeue') operation.waitingSince ||= runningTime()
    else operation.retries++
    if (operation.isSent) operation.resends++
    operation.noteFailure(node, error)
  } else if (cause === 'made-room') {
    // From a replica, another node is the quicker way, but only once: each may be full because of us.
    if (node.serverType !== 'primary' && !operation.hasFailed && dispatcher.hasAlternative(operation, node))
      operation.noteFailure(node, error)
    // Under `max: 1`, what was queued behind this operation must stay behind it.
    if (operation.parts.poolOrder) node.pools.recall()
  }

  // After a failed freshness check, the time for finding a fresh connection runs on.
  if (cause === 'replica-behind') operation.declines++
  else operation.replayWaitDeadline = 0
  operation.awaitedReplica = null
  return true
}
