import { type Clause, scanClauses } from './clauses.js'
import { collectEffects, type Effects, eitherEffects, hasEffects, noEffects } from './effects.js'
import { withEscapeStrings } from './escape-strings.js'
import { Lexer } from './lexer.js'

/** A statement that looks like a read, for a parser to examine. */
export interface Candidate {
  readonly text: string
  /** False under EXPLAIN without ANALYZE. */
  readonly runs: boolean
}

/** What the first words of a text's statements tell. An outline needs no parser. */
export interface Outline {
  /** The first keyword in capitals, such as SELECT. One of a fixed set, so that it can label a metric. */
  readonly command: string
  /**
   * `read` when every statement opens like one, `write` when one certainly is not, and `opaque` for commands
   * that may be either, such as CALL.
   */
  readonly kind: 'read' | 'write' | 'opaque'
  /** The keyword of the statement that made the text a write, or opaque. */
  readonly decidedBy: string
  readonly candidates: readonly Candidate[]
  readonly hint: 'primary' | 'replica' | null
  readonly isSingle: boolean
  /** Whether the text's strings end elsewhere with `standard_conforming_strings` off. Such a text is never a `read`. */
  readonly isAmbiguous: boolean
  readonly depth: number
  readonly effects: Effects | null
}

const words = (list: string): Set<string> => new Set(list.split(' '))

const QUERIES = words('select values table with (')
const PLAIN_WRITES = words('insert update delete merge')
const OPAQUE = words('call do execute copy explain')
const OTHER_COMMANDS = words(
  'abort alter analyse analyze begin checkpoint close cluster comment commit create deallocate declare discard drop end fetch ' +
    'grant import listen load lock move notify prepare reassign refresh reindex release reset revoke rollback savepoint ' +
    'security set start truncate unlisten vacuum',
)
const OFF = words("false off 0 'false' 'off'")

const MAY_LEAVE_STATE = /set_config|setseed|set_limit|pg_settings/i

function commandOf(word: string): string {
  if (word === '(') return 'SELECT'
  const isKnown = word === 'show' || [QUERIES, PLAIN_WRITES, OPAQUE, OTHER_COMMANDS].some((set) => set.has(word))
  return isKnown ? word.toUpperCase() : 'UNKNOWN'
}

/** The keyword of a lone INSERT, UPDATE, DELETE or MERGE. However long, such a text is not read any further. */
export function plainWriteOf(text: string): string | null {
  const lexer = new Lexer(text)
  while (lexer.next() === 'comment');
  if (lexer.kind !== 'word' || !PLAIN_WRITES.has(lexer.value)) return null
  const semicolon = text.indexOf(';')
  const isLone = semicolon < 0 || text.slice(semicolon + 1).trim() === ''
  return isLone && !MAY_LEAVE_STATE.test(text) ? commandOf(lexer.value) : null
}

export function outlineOf(text: string): Outline {
  const standard = standardOutlineOf(text)
  const escaped = withEscapeStrings(text)
  if (escaped === null) return standard
  const other = standardOutlineOf(escaped)
  const write = [standard, other].find(({ kind }) => kind === 'write')
  return {
    ...standard,
    kind: write ? 'write' : 'opaque',
    decidedBy: write?.decidedBy ?? 'UNKNOWN',
    candidates: [],
    hint: standard.hint === other.hint ? standard.hint : null,
    isSingle: standard.isSingle && other.isSingle,
    isAmbiguous: true,
    effects: eitherEffects(standard.effects, other.effects),
  }
}

function standardOutlineOf(text: string): Outline {
  const plain = plainWriteOf(text)
  if (plain)
    return {
      command: plain,
      kind: 'write',
      decidedBy: plain,
      candidates: [],
      hint: null,
      isSingle: true,
      isAmbiguous: false,
      depth: 0,
      effects: null,
    }

  const effects = noEffects()
  const candidates: Candidate[] = []
  let [command, decidedBy, count] = ['UNKNOWN', 'UNKNOWN', 0]
  let kind = 'opaque' as Outline['kind']

  const { hint, depth } = scanClauses(text, (clause) => {
    const head = clause.opening[0]?.value ?? ''
    if (count++ === 0) [command, kind] = [commandOf(head), 'read']
    if (clause.landmarks.length > 0 || !QUERIES.has(head)) collectEffects(text, clause, effects)
    if (head === 'show' || kind === 'write') return
    const candidate = head === 'explain' ? explained(text, clause) : queryAt(text, clause, 0, true)
    if (typeof candidate !== 'string') return void candidates.push(candidate)
    decidedBy = commandOf(candidate)
    kind = PLAIN_WRITES.has(candidate) || OTHER_COMMANDS.has(candidate) ? 'write' : 'opaque'
  })
  return {
    command,
    kind,
    decidedBy,
    candidates: kind === 'read' ? candidates : [],
    hint,
    isSingle: count === 1,
    isAmbiguous: false,
    depth,
    effects: hasEffects(effects) ? effects : null,
  }
}

/** The query that starts at a token, or else the word that stands there. */
function queryAt(text: string, { opening, end }: Clause, at: number, runs: boolean): Candidate | string {
  const first = opening[at]
  if (!first) return 'explain'
  const isQuery = QUERIES.has(first.value) || (!runs && PLAIN_WRITES.has(first.value))
  return isQuery ? { text: text.slice(first.start, end), runs } : first.value
}

function explained(text: string, clause: Clause): Candidate | string {
  const values = clause.opening.map(({ value }) => value)
  const hasOptionList = values[1] === '(' && !QUERIES.has(values[2] ?? '')
  const start = hasOptionList
    ? values.indexOf(')') + 1
    : values.findIndex((word, at) => at > 0 && !/^(analy[sz]e|verbose)$/.test(word))
  if (start <= 0) return 'explain'
  const runs = values.slice(0, start).some((word, at) => /^analy[sz]e$/.test(word) && !OFF.has(values[at + 1] ?? ''))
  return queryAt(text, clause, start, runs)
}
