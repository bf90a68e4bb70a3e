import type { Statement } from '../routing/statement-cache.js'
import { isIdentifier, type Token, tokenize } from '../sql/tokens.js'
import { type TransactionControl, transactionControlOf } from '../sql/transaction-control.js'

/** One setting that a text sets or resets. A number is the position of the parameter that holds the answer. */
export interface SettingChange {
  /** Null where the text does not tell. */
  readonly name: string | number | null
  readonly isLocal: boolean | number
}

/** What a text does to its session, as far as its words tell. The values of settings are asked of the server. */
export interface SessionUse {
  readonly control: TransactionControl
  readonly changes: readonly SettingChange[]
  /** The text only controls its transaction, or sets or shows settings. It changes no row and takes no lock. */
  readonly isInert: boolean
  /** A command or function whose effect cannot be read back, and so cannot be given to a replica. */
  readonly unreadableState: string | null
  /** Later statements may count on having the same connection, as after LISTEN or an advisory lock. */
  readonly claimsConnection: boolean
  /** The caller learns the session's process id, and may use it to cancel the statements that follow. */
  readonly revealsProcessId: boolean
}

/** The names of settings are not looked for in a longer text. */
const MAX_LENGTH = 100_000

const words = (list: string): ReadonlySet<string> => new Set(list.split(' '))
const PLAIN_WRITES = words('INSERT UPDATE DELETE MERGE')
const CLAIMING_COMMANDS = words('LISTEN PREPARE DO CALL')
const CLAIMING_WORDS = /advisory_lock|\b(listen|prepare)\s|\bwith\s+hold\b/i
const INERT_COMMANDS = words(
  'begin start commit end abort rollback savepoint release set reset show deallocate discard',
)
/** The forms of SET and RESET that do not spell out their settings' names. */
const PHRASES = new Map([
  ['time zone', ['timezone']],
  ['xml option', ['xmloption']],
  ['session authorization', ['session_authorization']],
  ['characteristics', ['isolation', 'read_only', 'deferrable'].map((mode) => `default_transaction_${mode}`)],
  ['schema', ['search_path']],
  ['names', ['client_encoding']],
  ['transaction', []],
  ['constraints', []],
  ['all', []],
])

const NO_USE: SessionUse = {
  control: 'none',
  changes: [],
  isInert: false,
  unreadableState: null,
  claimsConnection: false,
  revealsProcessId: false,
}
const UNKNOWN_CHANGE: SettingChange = { name: null, isLocal: false }

const uses = new WeakMap<Statement, SessionUse>()

export function sessionUseOf(statement: Statement): SessionUse {
  const { outline } = statement
  if (outline.isSingle && outline.effects === null && PLAIN_WRITES.has(outline.command)) return NO_USE
  let use = uses.get(statement)
  if (use === undefined) {
    use = examine(statement)
    uses.set(statement, use)
  }
  return use
}

function examine(statement: Statement): SessionUse {
  const { text, outline } = statement
  const state = outline.effects?.state ?? null
  const isQuery = outline.kind === 'read' && outline.command !== 'SHOW'
  const isWorthReading = text.length <= MAX_LENGTH && (!isQuery || /set_config/i.test(text))
  const commands = splitCommands((isWorthReading ? tokenize(text) : null) ?? [])
  const changes = commands.flatMap(changesIn)
  // A DO block and UPDATE pg_settings hide the names of what they set.
  const hidesNames =
    commands.length === 0 || commands.some(([head]) => head?.syntax === 'do' || head?.syntax === 'update')
  if (hidesNames && (state !== null || outline.effects?.localFlags.length)) changes.push(UNKNOWN_CHANGE)
  const setsSeed = changes.some(({ name }) => name === 'seed') || (state !== null && /setseed/i.test(text))
  return {
    control: transactionControlOf(statement),
    changes,
    isInert: commands.length > 0 && commands.every(isInert),
    unreadableState: setsSeed ? 'setseed()' : state === 'LOAD' || state === 'set_limit()' ? state : null,
    claimsConnection: CLAIMING_COMMANDS.has(outline.command) || CLAIMING_WORDS.test(text),
    revealsProcessId: isQuery && /pg_backend_pid/i.test(text),
  }
}

function splitCommands(tokens: readonly Token[]): Token[][] {
  const commands: Token[][] = [[]]
  for (const token of tokens) {
    if (token.syntax === ';') commands.push([])
    else commands.at(-1)?.push(token)
  }
  return commands.filter((command) => command.length > 0)
}

function isInert(tokens: readonly Token[]): boolean {
  const head = tokens[0]?.syntax ?? ''
  if (head !== 'select') return INERT_COMMANDS.has(head) && tokens[1]?.syntax !== 'prepared'
  // A list of `set_config` calls whose arguments hold no other call and no subquery.
  const calls = tokens.filter((_, at) => tokens[at + 1]?.syntax === '(')
  const readsRows = tokens.slice(1).some(({ syntax }) => /^(select|from|into|table)$/.test(syntax))
  return calls.length > 0 && calls.every(({ syntax }) => syntax === 'set_config') && !readsRows
}

function changesIn(tokens: readonly Token[]): SettingChange[] {
  const head = tokens[0]?.syntax
  if (head === 'set' || head === 'reset') return changesBySet(tokens.slice(1))
  // A definition only mentions the calls in it.
  if (head === 'create' && !tokens.some(({ syntax }) => syntax === 'table')) return []
  return tokens.flatMap((token, at) =>
    token.value === 'set_config' && tokens[at + 1]?.syntax === '(' ? [changeByCall(argumentsFrom(tokens, at + 2))] : [],
  )
}

function changesBySet(all: readonly Token[]): SettingChange[] {
  const [first, second] = [all[0]?.syntax, all[1]?.syntax]
  const hasScope = (first === 'local' || first === 'session') && second !== '.' && second !== 'authorization'
  const isLocal = hasScope && first === 'local'
  const tokens = hasScope ? all.slice(1) : all
  const [word, next] = [tokens[0]?.syntax ?? '', tokens[1]?.syntax]
  const phrase = next === '.' ? undefined : (PHRASES.get(`${word} ${next}`) ?? PHRASES.get(word))
  // RESET ALL names nothing new, but what is known has to be read back again.
  if (word === 'all') return [{ name: 'role', isLocal }]
  if (phrase) return phrase.map((name) => ({ name, isLocal }))
  if (!isIdentifier(tokens[0])) return [UNKNOWN_CHANGE]
  let end = 1
  while (tokens[end]?.syntax === '.') end += 2
  const parts = tokens.slice(0, end).map(({ value }) => value)
  return [{ name: parts.join(''), isLocal }]
}

/** Each argument of a call, where it is one token with at most a cast. */
function argumentsFrom(tokens: readonly Token[], start: number): (Token | null)[] {
  const lists: Token[][] = [[]]
  for (let [at, depth] = [start, 1]; at < tokens.length; at++) {
    const token = tokens[at] as Token
    if (token.syntax === '(' || token.syntax === '[') depth++
    else if ((token.syntax === ')' || token.syntax === ']') && --depth === 0) break
    if (depth === 1 && token.syntax === ',') lists.push([])
    else lists.at(-1)?.push(token)
  }
  return lists.map((list) =>
    list.length === 1 || (list.length === 3 && list[1]?.syntax === '::') ? (list[0] as Token) : null,
  )
}

function changeByCall([name, , flag]: (Token | null)[]): SettingChange {
  const positionOf = (token: Token | null | undefined): number | null =>
    token?.kind === 'parameter' ? Number(token.value.slice(1)) : null
  const constant = name?.kind === 'string' ? /^'([^'\\]*)'$/.exec(name.value)?.[1] : undefined
  return { name: positionOf(name) ?? constant ?? null, isLocal: positionOf(flag) ?? flag?.syntax === 'true' }
}
