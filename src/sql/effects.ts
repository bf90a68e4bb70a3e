import { type Clause, firstTokens, scanClauses, tokensFrom } from './clauses.js'

/** What a text leaves behind, on its connection or in the catalog, besides rows. */
export interface Effects {
  /** Whether the text's last transaction command opens or closes a transaction. */
  transaction: 'open' | 'close' | null
  /** Whether the text has a BEGIN anywhere, so that an error halfway leaves a transaction open. */
  begins: boolean
  /** The command or function that changes the session's settings. */
  state: string | null
  /** The parameters that say whether a `set_config` is local. */
  localFlags: number[]
  /** Whether the text has a DISCARD ALL. */
  discards: boolean
  changesCatalog: boolean
  /** The names of the temporary relations that the text creates. */
  temporary: string[]
  dropped: string[]
  renamed: [from: string, to: string][]
}

const DDL = new Set(['create', 'alter', 'drop', 'import', 'do'])
const TEMPORARY = new Set(['temp', 'temporary'])
const RELATION_KINDS = new Set(['table', 'view', 'sequence'])
const MODIFIERS = new Set([...TEMPORARY, 'or', 'replace', 'local', 'global', 'recursive', 'unlogged'])
const TRANSACTION_SCOPED = new Set(['local', 'transaction', 'constraints'])
const TRUE = /^(true|'(t|true|on|1|yes)')$/i
/** Words after which a statement starts in PL/pgSQL, other than a semicolon. */
const BLOCK_OPENERS = new Set(['begin', 'then', 'else', 'loop'])
/** Past this the call is taken to change the session. The bound keeps nested calls from costing quadratic time. */
const MAX_ARGUMENT_TOKENS = 200
const MAX_LANDMARKS = 1000

export function noEffects(): Effects {
  return {
    transaction: null,
    begins: false,
    state: null,
    localFlags: [],
    discards: false,
    changesCatalog: false,
    temporary: [],
    dropped: [],
    renamed: [],
  }
}

export function hasEffects(effects: Effects): boolean {
  return Object.values(effects).some((value) => (Array.isArray(value) ? value.length > 0 : Boolean(value)))
}

/** For a text that has two readings: all that either leaves behind, and only what both take away. */
export function eitherEffects(first: Effects | null, second: Effects | null): Effects | null {
  if (first === null && second === null) return null
  const [left, right] = [first ?? noEffects(), second ?? noEffects()]
  const opens = left.transaction === 'open' || right.transaction === 'open'
  return {
    ...left,
    transaction: opens ? 'open' : right.transaction && left.transaction,
    begins: left.begins || right.begins,
    state: left.state ?? right.state,
    localFlags: [...left.localFlags, ...right.localFlags],
    discards: left.discards && right.discards,
    changesCatalog: left.changesCatalog || right.changesCatalog,
    temporary: [...left.temporary, ...right.temporary],
    dropped: left.dropped.filter((name) => right.dropped.includes(name)),
    renamed: [...left.renamed, ...right.renamed],
  }
}

export function collectEffects(text: string, clause: Clause, effects: Effects): void {
  const words = clause.opening.map(({ value }) => value)
  readTransactionControl(words, effects)
  if (words[0] === 'do') readBlock(words, effects)
  readCommand(text, clause, words, effects)
}

function readTransactionControl(words: readonly string[], effects: Effects): void {
  const [head, second] = words
  const closes = head === 'commit' || head === 'end' || head === 'abort' || head === 'rollback'
  if (head === 'begin' || head === 'start' || (closes && words.includes('chain') && !words.includes('no'))) {
    effects.transaction = 'open'
    effects.begins = true
  } else if (
    (closes && !words.includes('to') && second !== 'prepared') ||
    (head === 'prepare' && second === 'transaction')
  ) {
    effects.transaction = 'close'
  }
  if (head === 'commit' && second === 'prepared') effects.changesCatalog = true
}

function readCommand(text: string, clause: Clause, words: readonly string[], effects: Effects): void {
  const [head = '', second = '', third] = words
  const isCustomSetting = third === '.'
  if ((head === 'set' && (isCustomSetting || !TRANSACTION_SCOPED.has(second))) || head === 'load')
    effects.state = head.toUpperCase()
  if (head === 'update' && words.slice(1, 5).includes('pg_settings')) effects.state = 'UPDATE pg_settings'
  if (head === 'discard' && second === 'all') Object.assign(effects, { discards: true, state: null })

  if (clause.landmarks.length === 0 && !DDL.has(head)) return

  const landmarks = clause.landmarks
    .slice(0, MAX_LANDMARKS)
    .map((start) => ({ start, tokens: firstTokens(text, start, 8) }))
  const endsWithTransaction = landmarks.some(({ tokens }) => tokens[0] === 'commit' && tokens[1] === 'drop')
  const temporary = head === 'create' ? temporaryName(words.slice(1), true) : null
  if (temporary !== null && !endsWithTransaction) effects.temporary.push(temporary)
  if (DDL.has(head) && temporary === null) effects.changesCatalog = true
  if (head === 'drop' && RELATION_KINDS.has(second)) effects.dropped.push(...droppedNames(words.slice(2)))
  if (head === 'alter' && words.at(-3) === 'rename' && words.at(-2) === 'to')
    effects.renamed.push([words.at(-4) ?? '', words.at(-1) ?? ''])

  // A definition only mentions the functions in it.
  if (head === 'create' && !words.includes('table')) return
  for (const { start, tokens } of landmarks) {
    if (tokens[0] === 'into' && (head === 'select' || head === 'with')) {
      const name = temporaryName(tokens.slice(1), false)
      if (name !== null) effects.temporary.push(name)
    } else if (tokens[1] === '(' && tokens[0] === 'set_config') readSetConfig(text, start, effects)
    else if (tokens[1] === '(' && (tokens[0] === 'setseed' || tokens[0] === 'set_limit'))
      effects.state = `${tokens[0]}()`
  }
}

/** The name in `[modifiers] [table] [if not exists] [schema.]name`, if the relation is temporary. */
function temporaryName(words: readonly string[], needsKind: boolean): string | null {
  let at = 0
  while (MODIFIERS.has(words[at] ?? '')) at++
  const isMarked = words.slice(0, at).some((word) => TEMPORARY.has(word))
  if (RELATION_KINDS.has(words[at] ?? '')) at++
  else if (needsKind) return null
  if (words[at] === 'if') at += 3
  if (words[at] === 'pg_temp' && words[at + 1] === '.') return words[at + 2] ?? null
  return isMarked ? (words[at] ?? null) : null
}

/** The names without a schema, which a temporary relation answers to first. */
function droppedNames(words: readonly string[]): string[] {
  const list = words.slice(words[0] === 'if' ? 2 : 0)
  return list.filter((_, at) => {
    const before = list[at - 1]
    return (
      list[at + 1] !== '.' && (before === undefined || before === ',' || (before === '.' && list[at - 2] === 'pg_temp'))
    )
  })
}

function readSetConfig(text: string, start: number, effects: Effects): void {
  const flag = thirdArgument(text, start)
  const [first = '', second] = flag
  const isLone = flag.length === 1 || (second === '::' && flag.length === 3)
  if (isLone && TRUE.test(first)) return
  if (isLone && /^\$\d+$/.test(first)) effects.localFlags.push(Number(first.slice(1)))
  else effects.state = 'set_config()'
}

function thirdArgument(text: string, start: number): string[] {
  const argument: string[] = []
  let [depth, commas, count] = [0, 0, 0]
  for (const token of tokensFrom(text, start)) {
    if (++count > MAX_ARGUMENT_TOKENS) return []
    if (token === '(' || token === '[') depth++
    else if ((token === ')' || token === ']') && --depth === 0) break
    if (depth === 1 && token === ',') commas++
    else if (commas === 2) argument.push(token)
  }
  return argument
}

/** A DO block's body is in plain sight, unlike a function's. */
function readBlock(words: readonly string[], effects: Effects): void {
  const body = words.find((word) => word.startsWith('$') || word.startsWith("'")) ?? ''
  const quote = /^(?:\$[^$]*\$|')/.exec(body)?.[0] ?? ''
  const inner = body.slice(quote.length, -quote.length)
  const text = quote === "'" ? inner.replaceAll("''", "'") : inner
  scanClauses(text, (clause) => {
    const values = clause.opening.map(({ value }) => value)
    const start = values.findIndex(
      (word, at) => (word === 'set' || word === 'create') && (at === 0 || BLOCK_OPENERS.has(values[at - 1] ?? '')),
    )
    readCommand(text, clause, values.slice(Math.max(start, 0)), effects)
  })
}
