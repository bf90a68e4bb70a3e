import type { Outline } from './outline.js'
import { isIdentifier, type Token, tokenize } from './tokens.js'

/** One SET, RESET or `set_config`. A null name stands for RESET ALL. The server is asked for the value afterwards. */
export interface SettingChange {
  readonly name: string | null
  readonly isReset: boolean
}

const MAX_LENGTH = 10_000

const PHRASES = new Map([
  ['time zone', 'timezone'],
  ['xml option', 'xmloption'],
  ['schema', 'search_path'],
  ['role', 'role'],
])

/** They act when a transaction starts or between two, or are not a value, so they cannot be given to one transaction. */
const NOT_CARRIED = /^(default_)?transaction_|^(seed|session_authorization|idle_session_timeout|temp_buffers)$/

/** The changes, where a text does nothing but change named settings for the session. */
export function settingChangesOf(
  { text, outline }: { readonly text: string; readonly outline: Outline },
  parameter: (position: number) => unknown,
): SettingChange[] | null {
  const mayChange = outline.command === 'RESET' || outline.effects?.state || outline.effects?.localFlags.length
  const tokens = mayChange && text.length <= MAX_LENGTH ? tokenize(text) : null
  if (!tokens) return null
  const statements: Token[][] = [[]]
  for (const token of tokens) {
    if (token.syntax === ';') statements.push([])
    else statements.at(-1)?.push(token)
  }
  const changes: SettingChange[] = []
  for (const [head, ...rest] of statements) {
    const found = head ? changesIn(head.syntax, rest, parameter) : []
    if (found === null || found.some(({ name }) => name !== null && NOT_CARRIED.test(name))) return null
    changes.push(...found)
  }
  return changes
}

function changesIn(command: string, tokens: Token[], parameter: (position: number) => unknown): SettingChange[] | null {
  if (command === 'select') return callsIn(tokens, parameter)
  if (command !== 'set' && command !== 'reset') return null
  const isReset = command === 'reset'
  if (isReset && tokens.length === 1 && tokens[0]?.syntax === 'all') return [{ name: null, isReset }]
  const name = nameIn(tokens[0]?.syntax === 'session' && tokens[1]?.syntax !== '.' ? tokens.slice(1) : tokens, isReset)
  return name === null ? null : [{ name, isReset }]
}

function nameIn(tokens: readonly Token[], isReset: boolean): string | null {
  let end = 1
  while (tokens[end]?.syntax === '.') end += 2
  const next = tokens[end]?.syntax
  if (isIdentifier(tokens[0]) && (isReset ? end === tokens.length : next === '=' || next === 'to'))
    return lowerCase(
      tokens
        .slice(0, end)
        .map(({ value }) => value)
        .join(''),
    )
  const [first = '', second] = tokens.map(({ syntax }) => syntax)
  return PHRASES.get(`${first} ${second}`) ?? PHRASES.get(first) ?? null
}

/** With casts and aliases gone, a list of calls whose arguments are constants or parameters. */
const CALLS = /^(,set_config\(v,v,[vf]\))+$/

function callsIn(all: readonly Token[], parameter: (position: number) => unknown): SettingChange[] | null {
  const isNoise = (at: number): boolean =>
    [all[at], all[at - 1]].some((token) => token?.syntax === '::' || token?.syntax === 'as') ||
    all[at]?.syntax === 'pg_catalog' ||
    (all[at]?.syntax === '.' && all[at - 1]?.syntax === 'pg_catalog')
  const tokens = all.filter((_, at) => !isNoise(at))
  const sign = ({ kind, syntax }: Token): string => {
    if (kind === 'string' || kind === 'parameter' || syntax === 'null') return 'v'
    return syntax === 'false' ? 'f' : syntax.replace(/^[vf]?$/, '?')
  }
  if (!CALLS.test(`,${tokens.map(sign).join('')}`)) return null

  const argument = ({ kind, value }: Token): unknown =>
    kind === 'parameter'
      ? parameter(Number(value.slice(1)))
      : (/^'([^'\\]*)'$/.exec(value)?.[1] ?? (kind === 'word' ? value : null))
  const changes: SettingChange[] = []
  for (let at = 0; at < tokens.length; at += 9) {
    const [name, isLocal] = [argument(tokens[at + 2] as Token), argument(tokens[at + 6] as Token)]
    if (typeof name !== 'string' || !/^(false|f|off)$/i.test(String(isLocal))) return null
    changes.push({ name: lowerCase(name), isReset: false })
  }
  return changes
}

/** As the server folds the name of a setting. */
export function lowerCase(name: string): string {
  return name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
}
