// This entry point loads in a fifth of the time of zod's others, which bring every locale.
import { z } from 'zod/v3'
import { ResolverError } from '../errors.js'
import { splitUrls } from './environment.js'
import type { BalancerFunction, BalancerName, HealthCheck, Logger, NamePattern, RedisClient } from './types.js'

/** Timers take 32 bits of milliseconds. */
export const MAX_SECONDS = 2_000_000

export const CONSISTENCIES = ['read-your-writes', 'eventual', 'strong'] as const
const BALANCERS = ['round-robin', 'random', 'least-busy', 'lowest-latency', 'lowest-lag'] as const

/** Makes every error of a schema say what the schema expects. */
const expecting = (message: string): { errorMap: z.ZodErrorMap } => ({ errorMap: () => ({ message }) })

const listed = (values: readonly string[]): string => values.map((value) => `'${value}'`).join(', ')
const isFunction = (value: unknown): boolean => typeof value === 'function'
const isLogger = (value: unknown): boolean =>
  ['debug', 'info', 'warn', 'error'].every((level) => isFunction(Object(value)[level]))
const isRedisUrl = (text: string): boolean => /^rediss?:\/\//i.test(text) && URL.canParse(text)
const isRedisClient = (value: unknown): boolean => isFunction(Object(value).sendCommand)

const choice = <const T extends readonly [string, ...string[]]>(values: T) =>
  z.enum(values, expecting(`one of ${listed(values)}`))
const count = (least: number) =>
  z
    .number(expecting(`a whole number, ${least} or more`))
    .int()
    .min(least)
const flag = z.boolean(expecting('true or false'))
const seconds = z
  .number(expecting(`a number of seconds, from 0 to ${MAX_SECONDS}`))
  .min(0)
  .max(MAX_SECONDS)
const period = z
  .number(expecting(`a number of seconds, above 0 and up to ${MAX_SECONDS}`))
  .positive()
  .max(MAX_SECONDS)
const pattern = z.custom<NamePattern>(
  (value) => value instanceof RegExp || (typeof value === 'string' && value !== ''),
  'a name or a regular expression',
)
const patterns = z.array(pattern, expecting('an array of names or regular expressions')).default([])

const schema = z.object({
  replicas: z.preprocess(
    (value) => (typeof value === 'string' ? splitUrls(value) : value),
    z.array(z.unknown(), expecting('an array of nodes, or a string of URLs')).default([]),
  ),
  primary: z.unknown(),
  nodes: z
    .custom<unknown[] | (() => unknown)>(
      (value) => Array.isArray(value) || isFunction(value),
      'an array of nodes, or a function that returns one',
    )
    .optional(),
  balancer: z
    .custom<BalancerName | BalancerFunction>(
      (value) => BALANCERS.includes(value) || isFunction(value),
      `one of ${listed(BALANCERS)}, or a function`,
    )
    .default('round-robin'),
  consistency: choice(CONSISTENCIES).default('read-your-writes'),
  wait_for: choice(['related', 'all']).default('related'),
  write_log: z.preprocess(
    (value) => (typeof value === 'string' ? value.trim() || undefined : (value ?? undefined)),
    z
      .custom<string | RedisClient>(
        (value) => (typeof value === 'string' ? isRedisUrl(value) : isRedisClient(value)),
        'a redis:// or rediss:// URL, or a client of the redis or ioredis package',
      )
      .optional(),
  ),
  max_wait: seconds.default(0.02),
  max_lag: z.number(expecting('a number of seconds, 0 or more')).min(0).default(10),
  fallback: flag.default(true),
  allow_stale: flag.default(false),
  verify_replicas: flag.default(false),
  retries: count(0).default(2),
  failover: flag.default(true),
  failover_timeout: seconds.default(10),
  health: z
    .strictObject(
      {
        interval: period.default(1),
        timeout: period.default(2),
        abandon_after: period.default(300),
        check: z.custom<HealthCheck>(isFunction, 'a function').optional(),
      },
      expecting('an object with only interval, timeout, abandon_after and check'),
    )
    .default({}),
  classify: z
    .custom<(text: string) => unknown>(isFunction, "a function that returns 'read', 'write' or undefined")
    .optional(),
  read_functions: patterns,
  write_functions: patterns,
  primary_tables: patterns,
  offload: z
    .custom<number | (() => unknown)>(
      (value) => (typeof value === 'number' && value >= 0 && value <= 1) || isFunction(value),
      'a number from 0 to 1, or a function that returns one',
    )
    .default(1),
  transactions: choice(['primary', 'split']).default('primary'),
  read_only_transactions: choice(['primary', 'replica']).default('primary'),
  reserve: choice(['primary', 'lazy']).default('primary'),
  session_state: choice(['pin', 'ignore']).default('pin'),
  parser: choice(['auto', 'pgsql-ast-parser', 'libpg-query']).default('auto'),
  max_in_flight: count(1)
    .optional()
    .transform((limit) => limit ?? Number.POSITIVE_INFINITY),
  logger: z.custom<Logger>(isLogger, 'an object with debug, info, warn and error methods').optional(),
})

export const OPTION_NAMES: readonly string[] = Object.keys(schema.shape)

/** The resolver's options with every default filled in. */
export type Policy = Readonly<z.output<typeof schema>>

export function invalidOption(message: string): ResolverError {
  return new ResolverError('INVALID_OPTIONS', message)
}

/** Messages name the option and what it takes, never the value given, which may hold a password. */
export function parsePolicy(options: object): Policy {
  const result = schema.safeParse(options)
  if (result.success) return result.data
  const problems = result.error.issues.map((issue) => {
    const extra = issue.code === 'unrecognized_keys' ? `, not ${issue.keys.join(' or ')}` : ''
    const path = issue.path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`)).join('')
    return `${path.slice(1)} must be ${issue.message}${extra}`
  })
  throw invalidOption(`${problems.join('; ')}.`)
}
