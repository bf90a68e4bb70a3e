import { isConnectionLoss } from '../base/driver/faults.js'
import type { Query, TransactionStatus } from '../base/driver/port.js'
import type { Node } from '../cluster/node.js'
import { EVERYTHING, everything, type Footprint, NOTHING } from '../consistency/footprint/footprints.js'
import type { Session } from '../consistency/session.js'
import type { CommitIntent } from '../consistency/write-log.js'
import type { Statement } from '../routing/statement-cache.js'
import type { SessionState } from '../session/session-state.js'
import { sessionUseOf } from '../session/session-use.js'
import type { Ending, TransactionState } from '../session/transaction-state.js'
import type { Settings } from '../sql/settings.js'
import type { Outcome } from './attempt.js'
import type { Target } from './dispatch/target.js'
import type { ExecutionParts } from './operation.js'
import type { Route } from './route.js'
import type { Scope } from './scope/scope.js'

const NOT_YET_KNOWN = everything('a commit whose statements have not ended')

/** A statement's latest attempt, as far as recording needs it. */
export interface Recordable {
  readonly parts: ExecutionParts
  /** Null on a plain client that nobody observes. */
  readonly statement: Statement | null
  readonly query: Query
  readonly scope: Scope
  readonly target: Target
  readonly route: Route
  /** The session that the attempt ran in, or null where a replica ran it in that session's stead. */
  readonly ranIn: SessionState | null
  /** Whether the attempt may change data. */
  readonly isWrite: boolean
  /** Whether a cancel request was sent for the attempt, so that its error says nothing of other transactions. */
  readonly wasInterrupted: boolean
  readonly writeStartedAt: number
  readonly intent: CommitIntent | null
}

/** What a held connection knows of itself once a statement has ended. */
export interface ConnectionReport {
  /** The scope's settings, which a transaction that the statement has opened is given. */
  readonly settings: Settings | null
  readonly status: TransactionStatus | undefined
}

/**
 * Call before a write is sent. Where the write may commit something, other processes are told first, since they can see a
 * commit before its caller does. `othersRunning` are the statements that are pipelined ahead of it.
 */
export function announceCommit(run: Recordable, othersRunning: number): CommitIntent | null {
  const { parts, statement, query } = run
  const transaction = run.ranIn?.transaction
  const written = transaction?.written ?? NOTHING
  const isInert = statement !== null && sessionUseOf(statement).isInert
  const isBoundary = Boolean(statement?.outline.effects?.transaction)
  const mayCommit = isInert
    ? isBoundary && (written !== NOTHING || othersRunning > 0) && !/^(BEGIN|ROLLBACK)$/.test(statement.outline.command)
    : isBoundary || !transaction?.isSurelyOpen
  if (!mayCommit) return null
  return parts.writeLog.beforeCommit(() => {
    if (statement === null || run.target !== 'auto' || (isBoundary && othersRunning > 0)) return NOT_YET_KNOWN
    return parts.footprints.union(written, isInert ? NOTHING : parts.footprints.ofPending(statement, query))
  })
}

/** Notes what a statement did to its session, and what it wrote or saw. */
export function recordStatement(
  run: Recordable,
  node: Node,
  outcome: Outcome,
  connection: ConnectionReport | null,
): Promise<void> | null {
  const { parts, statement, query, ranIn: session } = run
  const succeeded = outcome.kind === 'result'
  let ending: Ending = 'committed'
  if (query.onlyDescribes) ending = 'still-open'
  else if (statement && session) {
    if (session.kind !== 'pool')
      ending = session.transaction.onEnded(statement, succeeded, connection?.settings ?? null, connection?.status)
    // The pool replaces a lost connection in silence, and what followed then committed by itself.
    if (session.kind === 'pool-of-one' && ending === 'rolled-back') ending = 'committed'
    if (parts.cluster.isMonitored) session.onEnded(statement, query, run.route.verdict, succeeded)
  }
  return recordWrite(run, node, outcome, ending, run.intent)
}

/** Notes a write that its caller has stopped waiting for. The write may commit yet, and is recorded again when it has ended. */
export function recordAbandoned(run: Recordable, node: Node, error: unknown): void {
  void recordWrite(run, node, { kind: 'node-lost', error, cause: error }, 'committed', null)
}

function recordWrite(
  run: Recordable,
  node: Node,
  outcome: Outcome,
  ending: Ending,
  intent: CommitIntent | null,
): Promise<void> | null {
  const { parts, statement, isWrite } = run
  const transaction = run.ranIn?.transaction ?? null
  const written = isWrite ? footprintOf(run, outcome) : NOTHING
  if (isWrite && transaction?.mayBeOpen && !(statement && sessionUseOf(statement).isInert)) transaction.stopSplitting()
  const hasRunDdl = isWrite && statement?.outline.effects?.changesCatalog === true
  return recordStep(parts, { node, session: run.scope.session, transaction, written, hasRunDdl, ending, intent })
}

function footprintOf(run: Recordable, outcome: Outcome): Footprint {
  const { parts, statement, query, writeStartedAt: startedAt } = run
  const failed = outcome.kind !== 'result'
  const isLost = failed && (outcome.kind !== 'error' || run.wasInterrupted || isConnectionLoss(outcome.error))
  if (statement && sessionUseOf(statement).isInert) {
    if (statement.outline.effects?.transaction !== 'close') return NOTHING
    // On a pool of several connections, nothing is known of the transaction that a raw COMMIT ends.
    if (run.ranIn?.kind === 'pool') return EVERYTHING
    // A COMMIT that the server refuses has met another transaction, whose work its caller may go on to read.
    if (!failed || isLost) return NOTHING
  }
  const result = failed ? undefined : outcome.value
  const ended = { failed, isLost, rowCount: query.rowCountOf(result), startedAt, result }
  // Where the caller chose the server, routing may not see what the statement writes.
  return run.target === 'auto'
    ? parts.footprints.ofWrite(statement, query, ended)
    : parts.footprints.ofChosen(statement, query, ended)
}

/** What one step of a transaction did. A statement outside a transaction is that transaction's only step. */
export interface Step {
  readonly node: Node
  /** The caller's consistency session. */
  readonly session: Session | null
  readonly transaction: TransactionState | null
  readonly written: Footprint
  readonly hasRunDdl: boolean
  /** `committed` also stands for a COMMIT whose answer was lost. */
  readonly ending: Ending
  readonly intent: CommitIntent | null
}

/**
 * The one place where reads and writes are made known to the write log. The caller must not hear of the step before the
 * returned promise has resolved.
 */
export function recordStep({ writeLog, footprints, objects }: ExecutionParts, step: Step): Promise<void> | null {
  const { node, session, transaction, ending } = step
  const isOpen = ending === 'still-open'
  const written = footprints.union(transaction?.written ?? NOTHING, step.written)
  const hasRunDdl = step.hasRunDdl || transaction?.hasRunDdl === true
  if (transaction) {
    // One text can commit some of its work and leave a transaction open on the rest.
    const goesOn = isOpen || (ending === 'committed' && transaction.mayBeOpen)
    transaction.written = goesOn ? written : NOTHING
    transaction.hasRunDdl = goesOn && hasRunDdl
  }
  if (hasRunDdl && !isOpen) objects.forgetCatalog()

  if (ending === 'committed' && written !== NOTHING) return writeLog.noteWrite(node, session, written, step.intent)
  if (isOpen && step.written !== NOTHING) writeLog.noteUncommitted(node, session, step.written)
  else if (session) writeLog.noteRead(node, session)
  return null
}
