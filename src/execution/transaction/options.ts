import { invalidOption, type Policy } from '../../base/options/schema.js'
import { checkOptions, oneOf, type Rules } from '../scope/options.js'

const ISOLATIONS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const

export type Isolation = (typeof ISOLATIONS)[number]

/**
 * How `transaction` begins, and what it does when its callback fails.
 *
 * @example
 * await sql.transaction({ isolation: 'serializable', retries: 3 }, () => sql`update accounts set balance = 0`)
 */
export interface TransactionOptions {
  isolation?: Isolation | undefined
  read_only?: boolean | undefined
  deferrable?: boolean | undefined
  /** Further runs of the whole function after a serialization failure or a deadlock. None by default. */
  retries?: number | undefined
  /** Where this returns true for the function's error, the transaction commits and the error is still thrown. */
  commit_on?: ((error: unknown) => boolean) | undefined
}

const RULES: Rules = {
  isolation: oneOf(ISOLATIONS),
  read_only: oneOf([true, false]),
  deferrable: oneOf([true, false]),
  retries: [(value) => Number.isInteger(value) && (value as number) >= 0, 'a whole number, 0 or more'],
  commit_on: [(value) => typeof value === 'function', 'a function'],
}

/** Takes the driver's mode string as well, as `sql.begin` does. */
export function readTransactionOptions(options: unknown): TransactionOptions {
  if (typeof options !== 'string') {
    checkOptions('sql.transaction', options, RULES)
    return options as TransactionOptions
  }
  const mode = options.toLowerCase().replace(/[^a-z]+/g, ' ')
  return {
    isolation: ISOLATIONS.find((level) => mode.includes(level)),
    read_only: /read (only|write)/.test(mode) ? mode.includes('read only') : undefined,
    deferrable: mode.includes('deferrable') ? !mode.includes('not deferrable') : undefined,
  }
}

export function modeOf({ isolation, read_only, deferrable }: TransactionOptions): string {
  const access = read_only ? 'read only' : 'read write'
  const parts = [
    isolation && `isolation level ${isolation}`,
    read_only !== undefined && access,
    deferrable && 'deferrable',
  ]
  return parts.filter(Boolean).join(' ')
}

export function checkForReplica({ isolation, read_only }: TransactionOptions): void {
  if (isolation === 'serializable') {
    throw invalidOption(
      "a replica cannot run a serializable transaction. Use 'repeatable read', or run it on the primary.",
    )
  }
  if (read_only === false) throw invalidOption('a transaction on a replica is always read-only. Run it on the primary.')
}

export interface OffloadParts {
  readonly policy: Policy
  readonly objects: { readonly temporary: { readonly isEmpty: boolean } }
  readonly withholds: () => boolean
}

/** Whether a transaction that nobody has sent to a replica may use one. */
export function isOffloadable(
  { isolation, read_only }: TransactionOptions,
  { policy, objects, withholds }: OffloadParts,
): boolean {
  return (
    policy.read_only_transactions === 'replica' &&
    read_only === true &&
    isolation !== 'serializable' &&
    objects.temporary.isEmpty &&
    !withholds()
  )
}
