import type { Adapter } from './adapter.js'
import { latestAdapter as adapter } from './installation.js'

/** Whether the driver itself refuses queries on a lease that has ended or lost its connection. */
export function guardsLeases(): boolean {
  return adapter().guardsLeases
}

export const withdrawable: Adapter['withdrawable'] = (promise, withdraw) => adapter().withdrawable(promise, withdraw)

export const disposable: Adapter['disposable'] = (...args) => adapter().disposable(...args)
