import type { Name } from './facts.js'
import { callsIn, fieldsIn, isIdentifier, opensTable, type Token, tokenize } from './tokens.js'
import { mentionsTransaction } from './transaction-dependence.js'

/** What the words of a function in SQL or PL/pgSQL show. */
export interface Body {
  /** False only where the body itself certainly uses no table. The functions that it calls still may. */
  readonly mayTouchTables: boolean
  readonly mayRunDdl: boolean
  /** Whether the body may change the session's settings, also through a trigger that it fires. */
  readonly maySetState: boolean
  readonly dependsOnTransaction: boolean
  readonly calls: readonly Name[]
  /** Names after a dot, each of which may be a call of a function on a row. */
  readonly fields: readonly string[]
  /** For a trigger function, the columns of NEW that it may change. Null stands for any column. */
  readonly assigns: readonly string[] | null
}

const words = (list: string): ReadonlySet<string> => new Set(list.split(' '))

/** A statement of PL/pgSQL starts after one of these tokens. */
const OPENERS = words('; begin then else loop')
/** The statements that only compute. */
const COMPUTING = words('begin end if elsif elseif else case when return raise null assert select perform exception')
const DDL = words('execute create alter drop call do import truncate')
/** Words that write, or give a row a second name, wherever they stand. */
const FORBIDDEN = words('insert update delete merge into alias cursor diagnostics')
const SETTING = words('set reset load discard insert update delete merge copy')
const ROWS = words('new old')

export const UNREADABLE: Body = {
  mayTouchTables: true,
  mayRunDdl: true,
  maySetState: true,
  dependsOnTransaction: true,
  calls: [],
  fields: [],
  assigns: null,
}

export function readBody(source: string): Body {
  const tokens = tokenize(source)
  if (tokens === null) return UNREADABLE
  let mayTouchTables = tokens.some(({ syntax }, at) => FORBIDDEN.has(syntax) || opensTable(tokens, at))
  let mayRunDdl = false
  let assigns: string[] | null = []
  let isDeclaring = false
  // Inside a CASE expression, THEN and ELSE open no statement.
  let cases = 0
  let isStart = true

  for (const [at, { syntax }] of tokens.entries()) {
    if (isStart && (syntax === 'declare' || syntax === 'begin')) isDeclaring = syntax === 'declare'
    if (isStart && !isDeclaring && syntax !== ';') {
      const target = assignedAt(tokens, at)
      if (target === null) mayTouchTables ||= !COMPUTING.has(syntax)
      else if (target.length > 1 || ROWS.has(target[0] ?? ''))
        assigns = ROWS.has(target.at(-1) ?? '') ? null : assigns && [...assigns, ...target.slice(1)]
      mayRunDdl ||= DDL.has(syntax)
      if (syntax === 'return' && !returnsRowAsItIs(tokens, at)) assigns = null
    }
    // A declared variable named NEW or OLD could hold any row.
    if (isDeclaring && ROWS.has(tokens[at]?.value ?? '') && (isStart || tokens[at - 1]?.syntax === 'declare'))
      assigns = null
    if (syntax === 'case' && !isStart && tokens[at - 1]?.syntax !== 'end') cases++
    else if (syntax === 'end' && cases > 0) cases--
    if (syntax === ';') cases = 0
    mayRunDdl ||= syntax === 'execute'
    isStart = (cases === 0 && OPENERS.has(syntax)) || (syntax === 'declare' && tokens[at + 1]?.syntax === 'begin')
  }
  return {
    mayTouchTables: mayTouchTables || mayRunDdl,
    mayRunDdl,
    maySetState: mayRunDdl || tokens.some(({ syntax }) => SETTING.has(syntax)),
    dependsOnTransaction: mentionsTransaction(source),
    assigns,
    calls: callsIn(tokens),
    fields: fieldsIn(tokens),
  }
}

/** The dotted name that the statement at an index assigns to, if it is an assignment. */
function assignedAt(tokens: readonly Token[], start: number): string[] | null {
  const names: string[] = []
  for (let at = start; isIdentifier(tokens[at]); at += 2) {
    names.push(tokens[at]?.value ?? '')
    const next = tokens[at + 1]?.syntax ?? ''
    if (next !== '.') return /^:?=/.test(next) ? names : null
  }
  return null
}

function returnsRowAsItIs(tokens: readonly Token[], at: number): boolean {
  const returned = tokens[at + 1]?.syntax ?? ''
  return (ROWS.has(returned) || returned === 'null') && tokens[at + 2]?.syntax === ';'
}
