import type { Query } from '../../base/driver/port.js'
import type { Statement } from '../../routing/statement-cache.js'
import type { Verdict } from '../../routing/verdict.js'
import { effectsOf } from '../../session/pool-state.js'
import { transactionControlOf } from '../../sql/transaction-control.js'

/** What a statement asks of the connection that it runs on. */

const IN_ANY_TRANSACTION = new Set(['INSERT', 'UPDATE', 'DELETE', 'MERGE', 'COPY'])
const OUTLASTS_ITSELF = new Set(['LISTEN', 'PREPARE', 'DO', 'CALL'])

/** Whether it does the same inside a transaction that we open for its settings, or needs none of them. */
export function takesLocalSettings(statement: Statement): boolean {
  const { kind, isSingle, command } = statement.outline
  return kind === 'read' || (isSingle && IN_ANY_TRANSACTION.has(command)) || transactionControlOf(statement) === 'only'
}

/** Whether it leaves what a replica cannot be given: a temporary table, a cursor, or a setting that is not known. */
export function leavesState({ outline, text }: Statement, verdict: Verdict | null, query: Query): boolean {
  const effects = effectsOf(outline.effects, verdict, query)
  if (effects?.state || effects?.temporary.length) return true
  const mayHide = outline.kind !== 'read' && !outline.isSingle
  return (
    outline.command === 'DECLARE' || outline.command === 'RESET' || (mayHide && /(^|;)\s*(declare|reset)\s/i.test(text))
  )
}

/** Whether later statements may count on having its connection, as after LISTEN or an advisory lock. */
export function claimsConnection({ outline, text }: Statement, verdict: Verdict | null): boolean {
  if (verdict?.reason === 'function' || OUTLASTS_ITSELF.has(outline.command)) return true
  return (outline.kind === 'read' || !outline.isSingle) && /advisory_lock|\b(listen|prepare)\s/i.test(text)
}
