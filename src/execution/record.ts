import type { Query } from '../base/driver/port.js'
import type { Node } from '../cluster/node.js'
import { type Footprint, NOTHING, type WriteOutcome } from '../consistency/footprint/footprints.js'
import type { Session } from '../consistency/session.js'
import type { CommitIntent } from '../consistency/write-log.js'
import type { Statement } from '../routing/statement-cache.js'
import { sessionUseOf } from '../session/session-use.js'
import type { Ending, TransactionState } from '../session/transaction-state.js'
import type { ExecutionParts } from './operation.js'

/** A statement on a server that can write. */
export interface Write {
  /** Null on a plain client that nobody observes. */
  readonly statement: Statement | null
  readonly query: Query
  /** The caller chose the server, so routing may not see what the statement writes. */
  readonly isChosen: boolean
}

/** What a statement that may write has changed. */
export function footprintOf(
  { footprints }: ExecutionParts,
  { statement, query, isChosen }: Write,
  outcome: WriteOutcome,
): Footprint {
  // A COMMIT that the server refuses has met another transaction, whose work its caller may go on to read.
  const isRefusedCommit = outcome.failed && !outcome.isLost && statement?.outline.effects?.transaction === 'close'
  if (statement && sessionUseOf(statement).isInert && !isRefusedCommit) return NOTHING
  return isChosen ? footprints.ofChosen(statement, query, outcome) : footprints.ofWrite(statement, query, outcome)
}

/** What one step of a transaction did. A statement outside a transaction is that transaction's only step. */
export interface Step {
  readonly node: Node
  /** The caller's consistency session. */
  readonly session: Session | null
  readonly transaction: TransactionState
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
  const written = footprints.union(transaction.written, step.written)
  const hasRunDdl = transaction.hasRunDdl || step.hasRunDdl
  const isOpen = ending === 'still-open'
  // One text can commit some of its work and leave a transaction open on the rest.
  const goesOn = isOpen || (ending === 'committed' && transaction.mayBeOpen && step.written !== NOTHING)
  transaction.written = goesOn ? written : NOTHING
  transaction.hasRunDdl = goesOn && hasRunDdl
  if (hasRunDdl && !isOpen) objects.forgetCatalog()

  if (ending === 'committed' && written !== NOTHING) return writeLog.noteWrite(node, session, written, step.intent)
  if (isOpen && step.written !== NOTHING) writeLog.noteUncommitted(node, session, step.written)
  else if (session) writeLog.noteRead(node, session)
  return null
}
