import { ResolverError } from '../errors.js'
import { splitUrls } from './environment.js'
import type { BalancerFunction, BalancerName, HealthCheck, Logger, NamePattern, RedisClient } from './types.js'

/** Timers take 32 bits of milliseconds. */
export const MAX_SECONDS = 2_000_000

export const CONSISTENCIES = ['read-your-writes', 'eventual', 'strong'] as const
const BALANCERS = ['round-robin', 'random', 'least-busy', 'lowest-latency', 'lowest-lag'] as const

/**
 * Checks one option and gives its value, or adds to `problems`. A schema library would do this too, but would be
 * a sixth of the code that each program loads.
 */
type Rule<T> = (value: unknown, path: string, problems: string[]) => T

type Values<Rules> = { readonly [Name in keyof Rules]: Rules[Name] extends Rule<infer T> ? T : never }

/** `fallback` stands in for `undefined`. */
function rule<T>(isValid: (value: unknown) => boolean, expected: string, fallback: T): Rule<T> {
  return (value, path, problems) => {
    if (value === undefined) return fallback
    if (!isValid(value)) problems.push(`${path} must be ${expected}`)
    return value as T
  }
}

const listed = (values: readonly string[]): string => values.map((value) => `'${value}'`).join(', ')
const isFunction = (value: unknown): boolean => typeof value === 'function'
const isBetween = (value: unknown, least: number, most: number): boolean =>
  typeof value === 'number' && value >= least && value <= most
const isLogger = (value: unknown): boolean =>
  ['debug', 'info', 'warn', 'error'].every((level) => isFunction(Object(value)[level]))
const isRedis = (value: unknown): boolean =>
  typeof value === 'string'
    ? /^rediss?:\/\//i.test(value) && URL.canParse(value)
    : isFunction(Object(value).sendCommand)

/** The first value is the default. */
const choice = <const T extends readonly [string, ...string[]]>(values: T): Rule<T[number]> =>
  rule((value) => values.includes(value as string), `one of ${listed(values)}`, values[0])
const flag = (fallback: boolean): Rule<boolean> =>
  rule((value) => typeof value === 'boolean', 'true or false', fallback)
const count = (least: number, fallback: number): Rule<number> =>
  rule((value) => Number.isInteger(value) && Number(value) >= least, `a whole number, ${least} or more`, fallback)
const seconds = (fallback: number): Rule<number> =>
  rule((value) => isBetween(value, 0, MAX_SECONDS), `a number of seconds, from 0 to ${MAX_SECONDS}`, fallback)
const period = (fallback: number): Rule<number> =>
  rule(
    (value) => isBetween(value, Number.MIN_VALUE, MAX_SECONDS),
    `a number of seconds, above 0 and up to ${MAX_SECONDS}`,
    fallback,
  )
const optional = <T>(isValid: (value: unknown) => boolean, expected: string): Rule<T | undefined> =>
  rule<T | undefined>(isValid, expected, undefined)

const patterns: Rule<NamePattern[]> = (value = [], path, problems) => {
  if (!Array.isArray(value)) problems.push(`${path} must be an array of names or regular expressions`)
  const given: unknown[] = Array.isArray(value) ? Array.from(value) : []
  for (const [index, pattern] of given.entries())
    if (!(pattern instanceof RegExp || (typeof pattern === 'string' && pattern !== '')))
      problems.push(`${path}[${index}] must be a name or a regular expression`)
  return given as NamePattern[]
}

const replicas: Rule<readonly unknown[]> = (value, ...rest) =>
  typeof value === 'string'
    ? splitUrls(value)
    : rule(Array.isArray, 'an array of nodes, or a string of URLs', [])(value, ...rest)

/** An environment variable that is set but empty means no log. */
const writeLog: Rule<string | RedisClient | undefined> = (value, ...rest) =>
  optional<string | RedisClient>(isRedis, 'a redis:// or rediss:// URL, or a client of the redis or ioredis package')(
    typeof value === 'string' ? value.trim() || undefined : (value ?? undefined),
    ...rest,
  )

const HEALTH_RULES = {
  interval: period(1),
  timeout: period(2),
  abandon_after: period(300),
  check: optional<HealthCheck>(isFunction, 'a function'),
}

const health: Rule<Values<typeof HEALTH_RULES>> = (value = {}, path, problems) => {
  const isObject = typeof value === 'object' && value !== null && !Array.isArray(value)
  const unknown = isObject ? Object.keys(value).filter((name) => !(name in HEALTH_RULES)) : []
  if (!isObject || unknown.length > 0)
    problems.push(
      `${path} must be an object with only interval, timeout, abandon_after and check${isObject ? `, not ${unknown.join(' or ')}` : ''}`,
    )
  return apply(HEALTH_RULES, isObject ? value : {}, `${path}.`, problems)
}

const RULES = {
  replicas,
  primary: (value: unknown) => value,
  nodes: optional<unknown[] | (() => unknown)>(
    (value) => Array.isArray(value) || isFunction(value),
    'an array of nodes, or a function that returns one',
  ),
  balancer: rule<BalancerName | BalancerFunction>(
    (value) => BALANCERS.includes(value as BalancerName) || isFunction(value),
    `one of ${listed(BALANCERS)}, or a function`,
    'round-robin',
  ),
  consistency: choice(CONSISTENCIES),
  wait_for: choice(['related', 'all']),
  write_log: writeLog,
  max_wait: seconds(0.02),
  max_lag: rule<number>((value) => isBetween(value, 0, Number.POSITIVE_INFINITY), 'a number of seconds, 0 or more', 10),
  fallback: flag(true),
  allow_stale: flag(false),
  verify_replicas: flag(false),
  retries: count(0, 2),
  failover: flag(true),
  failover_timeout: seconds(10),
  health,
  classify: optional<(text: string) => unknown>(isFunction, "a function that returns 'read', 'write' or undefined"),
  read_functions: patterns,
  write_functions: patterns,
  primary_tables: patterns,
  offload: rule<number | (() => unknown)>(
    (value) => isBetween(value, 0, 1) || isFunction(value),
    'a number from 0 to 1, or a function that returns one',
    1,
  ),
  transactions: choice(['primary', 'split']),
  read_only_transactions: choice(['primary', 'replica']),
  reserve: choice(['primary', 'lazy']),
  session_state: choice(['pin', 'ignore']),
  parser: choice(['auto', 'pgsql-ast-parser', 'libpg-query']),
  max_in_flight: count(1, Number.POSITIVE_INFINITY),
  logger: optional<Logger>(isLogger, 'an object with debug, info, warn and error methods'),
}

export const OPTION_NAMES: readonly string[] = Object.keys(RULES)

/** The resolver's options with every default filled in. */
export type Policy = Values<typeof RULES>

export function invalidOption(message: string): ResolverError {
  return new ResolverError('INVALID_OPTIONS', message)
}

/**
 * Messages name the option and what it takes, never the value given, which may hold a password. `source` names where
 * the options came from, if that was not the program.
 */
export function parsePolicy(options: object, source = ''): Policy {
  const problems: string[] = []
  const policy = apply(RULES, options, '', problems)
  if (problems.length > 0) throw invalidOption(`${source && `in ${source}, `}${problems.join('; ')}.`)
  return policy
}

function apply<Rules extends Record<string, Rule<unknown>>>(
  rules: Rules,
  given: object,
  prefix: string,
  problems: string[],
): Values<Rules> {
  const entries = Object.entries(rules).map(([name, check]) => [
    name,
    check(Reflect.get(given, name), prefix + name, problems),
  ])
  return Object.fromEntries(entries)
}
