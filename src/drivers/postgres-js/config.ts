import { type DriverOptions, type ResolvedNodes, resolveNodes } from '../../base/options/node-list.js'
import { invalidOption, OPTION_NAMES } from '../../base/options/schema.js'
import { inheritanceFrom } from './inheritance.js'
import type { Settings } from './internals.js'
import { hasAddress, type NodeSettings, resolveFirstArgument, resolveNode, splitHosts } from './nodes.js'
import { isClient, parseSettings } from './settings.js'

export interface ResolvedOptions extends Omit<ResolvedNodes<NodeSettings>, 'model'> {
  /** The settings that `sql.options` shows. */
  readonly template: Settings
}

export function resolveConfig(first: unknown, second: unknown): ResolvedOptions {
  const { url, options } = readArguments(first, second)
  let driverOptions: DriverOptions = {}
  const { model, ...resolved } = resolveNodes<NodeSettings>(options, (shared) => {
    driverOptions = shared
    return {
      isNamed: isClient(first) || Boolean(url?.trim()) || hasAddress(shared),
      named: isClient(first)
        ? resolveNode(first, 'primary', inheritanceFrom(shared), 'The first argument')
        : resolveFirstArgument(url, shared),
      resolve: (input, role, model, path) => resolveNode(input, role, inheritanceFrom(shared, model), path),
      split: splitHosts,
    }
  })
  return { ...resolved, template: model?.settings ?? parseSettings(undefined, driverOptions) }
}

function readArguments(first: unknown, second: unknown): { url: string | undefined; options: DriverOptions } {
  const isOptions = typeof first === 'object' && first !== null
  const options = (isOptions ? first : second) ?? {}
  const isUrl = typeof first === 'string' || first === undefined || first === null
  if (
    typeof options !== 'object' ||
    Array.isArray(options) ||
    options instanceof URL ||
    !(isOptions || isUrl || isClient(first))
  ) {
    throw invalidOption('call postgres(url), postgres(url, options) or postgres(options), with the URL in a string.')
  }
  if (isOptions && Object.keys(second ?? {}).some((key) => OPTION_NAMES.includes(key))) {
    throw invalidOption('options go in one object: postgres({ host, replicas }) or postgres(url, { replicas }).')
  }
  return { url: typeof first === 'string' ? first : undefined, options: options as DriverOptions }
}
