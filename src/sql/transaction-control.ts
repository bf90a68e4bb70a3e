import { scanClauses } from './clauses.js'

/**
 * - `only`: nothing but BEGIN, COMMIT, ROLLBACK, RELEASE or SET TRANSACTION, which no setting bears on.
 * - `closing`: other statements, and then a COMMIT or a ROLLBACK.
 * - `mixed`: other statements, beside one that opens, ends or rolls back a transaction.
 */
export type TransactionControl = 'none' | 'only' | 'closing' | 'mixed'

const BOUNDARIES = new Set(['begin', 'start', 'commit', 'end', 'abort', 'rollback'])
const PLAIN_COMMANDS = new Set(['SELECT', 'WITH', 'INSERT', 'UPDATE', 'DELETE'])

interface Outlined {
  readonly text: string
  readonly outline: { readonly isSingle: boolean; readonly command: string }
}

export function transactionControlOf({ text, outline }: Outlined): TransactionControl {
  if (outline.isSingle && PLAIN_COMMANDS.has(outline.command)) return 'none'
  let [boundaries, others, endsWithClose] = [0, 0, false]
  scanClauses(text, ({ opening }) => {
    const [head = '', second, third] = opening.map(({ value }) => value)
    endsWithClose = second === undefined && BOUNDARIES.has(head) && head !== 'begin'
    const isAboutTransaction = second === 'transaction' && third !== '.'
    if (BOUNDARIES.has(head) || (head === 'prepare' && isAboutTransaction)) boundaries++
    else if (head !== 'release' && !(head === 'set' && isAboutTransaction)) others++
  })
  if (others === 0) return 'only'
  if (boundaries === 1 && endsWithClose) return 'closing'
  return boundaries > 0 ? 'mixed' : 'none'
}
