import type { Target } from '../execution/dispatch/target.js'
import { checkFunction } from '../execution/scope/options.js'
import type { Scope } from '../execution/scope/scope.js'
import { type CheckOut, levelOf, nest, transact } from '../execution/transaction/ambient.js'
import type { Callback } from '../execution/transaction/handles.js'
import {
  checkForReplica,
  isOffloadable,
  type OffloadParts,
  readTransactionOptions,
  type TransactionOptions,
} from '../execution/transaction/options.js'
import type { Host } from './host.js'
import { locate } from './queries.js'

/** A scope's target moves queries. It sends no transaction to a replica, as `sql.replica` does. */
export function transactionTarget(
  fixed: Target,
  scope: Scope,
  options: TransactionOptions,
  parts: OffloadParts,
): Target {
  if (fixed === 'replica') checkForReplica(options)
  if (fixed !== 'auto') return fixed
  if (scope.target === 'primary') return 'primary'
  return isOffloadable(options, parts) ? 'replica' : 'auto'
}

export function nestedOptions(fixed: Target, options: TransactionOptions): TransactionOptions {
  return fixed === 'replica' ? { ...options, read_only: true } : options
}

export async function transaction(
  host: Host,
  fixed: Target,
  args: readonly unknown[],
  checkOut: CheckOut | null = null,
): Promise<unknown> {
  const callback = args.at(-1) as Callback
  checkFunction('sql.transaction', callback)
  const options = readTransactionOptions(args.length > 1 ? (args[0] ?? {}) : {})
  const { resolver, scope } = locate(host)
  const level = levelOf(scope)
  if (level) return nest(resolver, level.acting, nestedOptions(fixed, options), callback)
  return transact(resolver, scope, transactionTarget(fixed, scope, options, resolver), options, callback, checkOut)
}
