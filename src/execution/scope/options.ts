import { CONSISTENCIES, invalidOption, MAX_SECONDS } from '../../base/options/schema.js'
import type { Consistency } from '../../base/options/types.js'
import { now } from '../../base/time.js'
import type { Scope } from './scope.js'
import { isPlainObject, isText, settingsWithin } from './settings.js'

/**
 * What `with` applies to every query in its callback.
 *
 * @example
 * await sql.with({ role: 'tenant', settings: { 'app.tenant': 42 }, timeout: 2 }, () => sql`select * from invoices`)
 */
export interface ScopeOptions {
  /** Sends every query there, whether it reads or writes. */
  target?: 'primary' | 'replica' | undefined
  consistency?: Consistency | undefined
  /** Names the queries in events and metrics. */
  label?: string | undefined
  /** Seconds for everything inside together. An inner scope can only shorten it. */
  timeout?: number | undefined
  signal?: AbortSignal | null | undefined
  /** Low-priority work gets a bounded share of each node, and its reads never fall back to the primary. */
  priority?: 'low' | 'normal' | undefined
  /** Leaves the surrounding `sql.transaction`. */
  detach?: boolean | undefined
  /** The role that every statement runs as, as after SET LOCAL ROLE. */
  role?: string | undefined
  /** Run-time parameters for every statement, as after `set_config(name, value, true)`. */
  settings?: Readonly<Record<string, string | number | bigint | boolean>> | undefined
}

/** An option's name, with a test and the words for what it takes. */
export type Rules = Readonly<Record<string, readonly [isValid: (value: unknown) => boolean, expected: string]>>

export const oneOf = (values: readonly unknown[]): Rules[string] => [
  (value) => values.includes(value),
  values.map((value) => (typeof value === 'string' ? `'${value}'` : value)).join(' or '),
]

export const SCOPE_RULES = {
  target: oneOf(['primary', 'replica']),
  consistency: oneOf(CONSISTENCIES),
  label: [(value) => typeof value === 'string', 'a string'],
  timeout: [(value) => typeof value === 'number' && value >= 0, 'a number of seconds, 0 or more'],
  signal: [(value) => value === null || typeof Object(value).addEventListener === 'function', 'an AbortSignal'],
  priority: oneOf(['low', 'normal']),
  detach: oneOf([true, false]),
  // The server takes 'none' for the role that logged in.
  role: [(value) => isText(value) && value !== '' && value !== 'none', "a role's name"],
  settings: [isPlainObject, 'an object of names and values'],
} satisfies Rules

/** Checks by hand rather than with a schema, since this runs for each request. */
export function checkOptions(member: string, options: unknown, rules: Rules): void {
  if (typeof options !== 'object' || options === null) throw invalidOption(`${member} takes an object of options.`)
  for (const [name, value] of Object.entries(options)) {
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (!rule) throw invalidOption(`${member} has no option ${name}. It takes ${Object.keys(rules).join(', ')}.`)
    if (value !== undefined && !rule[0](value)) throw invalidOption(`${name} in ${member} must be ${rule[1]}.`)
  }
}

export function checkFunction(member: string, callback: unknown): void {
  if (typeof callback !== 'function') throw invalidOption(`${member} takes a function as its last argument.`)
}

export function narrow(outer: Scope, options: ScopeOptions): Scope {
  checkOptions('sql.with', options, SCOPE_RULES)
  const { timeout, signal, priority } = options
  let { budget } = outer
  if (timeout !== undefined || signal) {
    const own = timeout === undefined || timeout > MAX_SECONDS ? Number.POSITIVE_INFINITY : now() + timeout * 1000
    const signals = budget?.signals ?? []
    budget = {
      deadline: Math.min(own, budget?.deadline ?? own),
      signals: signal && !signals.includes(signal) ? [...signals, signal] : signals,
    }
  }
  return {
    target: options.target ?? outer.target,
    consistency: options.consistency ?? outer.consistency,
    label: options.label ?? outer.label,
    isLowPriority: priority === undefined ? outer.isLowPriority : priority === 'low',
    budget,
    session: outer.session,
    settings: settingsWithin(outer.settings, options.role, options.settings),
    transaction: options.detach ? 'detached' : outer.transaction,
  }
}
