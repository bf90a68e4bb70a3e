import { invalidOption } from '../../base/options/schema.js'
import { type Assignment, lowerCase, Settings } from '../../sql/settings.js'

const VALUE_TYPES = new Set(['string', 'number', 'bigint', 'boolean'])
const IDENTITIES = new Set(['role', 'session_authorization'])

/** The protocol cannot carry a zero byte. */
export const isText = (value: unknown): value is string => typeof value === 'string' && !value.includes('\0')

export function isPlainObject(value: unknown): boolean {
  return Object.prototype.toString.call(value) === '[object Object]'
}

/** An inner scope's settings. No message repeats a value. */
export function settingsWithin(
  outer: Settings | null,
  role: string | undefined,
  given: object | undefined,
): Settings | null {
  if (role === undefined && given === undefined) return outer
  const assignments = Object.entries(given ?? {}).map(assignmentOf)
  // The role comes last, since it may not be allowed to set the others.
  return Settings.of(outer, [...assignments, ['role', role ?? outer?.values.get('role') ?? null]])
}

function assignmentOf([key, value]: [string, unknown]): Assignment {
  const name = lowerCase(key)
  if (!isText(name) || name === '') throw invalidOption('settings in sql.with has a name that is empty or not text.')
  if (IDENTITIES.has(name)) throw invalidOption(`${name} is not for settings in sql.with. Use its role option.`)
  if (!VALUE_TYPES.has(typeof value) || !isText(String(value)))
    throw invalidOption(`the setting ${JSON.stringify(key)} in sql.with must be a string, a number or a boolean.`)
  return [name, String(value)]
}
