import { invalidOption } from './schema.js'

/** Driver options that are close to one of ours. */
const DRIVER_NAMES = new Set([
  'parsers',
  'max',
  'path',
  'host',
  'port',
  'user',
  'pass',
  'types',
  'timeout',
  'ssl',
  'db',
])

/** What other libraries call the same things. */
const SYNONYMS = new Map([
  ['readreplica', 'replicas'],
  ['readreplicas', 'replicas'],
  ['replicaurl', 'replicas'],
  ['replicaurls', 'replicas'],
  ['standbys', 'replicas'],
  ['primaries', 'primary'],
  ['loadbalancer', 'balancer'],
  ['healthcheck', 'health'],
  ['retry', 'retries'],
  ['maxretries', 'retries'],
  ['uri', 'url'],
  ['connectionstring', 'url'],
])

const fold = (name: string): string => name.toLowerCase().replace(/[_-]/g, '')

/** The driver ignores options it does not know, so a misspelt one of ours would do nothing, in silence. */
export function rejectNearMisses(options: object, names: readonly string[], path: string): void {
  for (const key of Object.keys(options)) {
    if (names.includes(key) || DRIVER_NAMES.has(key)) continue
    const meant = names.find((name) => SYNONYMS.get(fold(key)) === name || isOneEditApart(fold(key), fold(name)))
    if (meant) throw invalidOption(`${path}${key} is not an option. Did you mean ${path}${meant}?`)
  }
}

/** Equal, or so after one insertion, deletion, substitution or swap of neighbours. */
function isOneEditApart(left: string, right: string): boolean {
  let start = 0
  while (start < left.length && left[start] === right[start]) start++
  const [a, b] = [left.slice(start), right.slice(start)]
  const isSwap = a[0] === b[1] && a[1] === b[0] && a.slice(2) === b.slice(2)
  return a.slice(1) === b.slice(1) || a.slice(1) === b || a === b.slice(1) || isSwap
}
