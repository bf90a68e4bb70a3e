import { ignore } from '../../../base/errors.js'
import type { ClientAdapter } from '../adapter.js'
import type { Settings } from '../internals.js'

type TypeIds = (type: unknown) => unknown

const ownTypeIds = new WeakMap<Settings, TypeIds>()

export const clients: ClientAdapter = {
  // A new client replaces the two tables that it is given.
  copyTypeHandlers(from, to) {
    Object.assign(to.parsers, from.parsers)
    Object.assign(to.serializers, from.serializers)
  },

  prepareTemplate: ignore,

  // A pool's first queries are built before it has looked up the types given by name. Another pool may have.
  adoptPool(settings, pools) {
    if (ownTypeIds.has(settings)) return
    const own = settings.resolve as TypeIds
    ownTypeIds.set(settings, own)
    const borrow = (name: string): unknown =>
      [...pools()].map((pool) => ownTypeIds.get(pool)?.(name)).find(Boolean) ?? 0
    settings.resolve = (type: unknown): unknown => own(type) || (typeof type === 'string' ? borrow(type) : type)
  },

  lastCall: (template) => (template.end as () => Promise<void>)(),

  cancelUnstarted(query) {
    query.cancelled = true
  },

  withdrawable(promise, withdraw) {
    const cancel = async (): Promise<void> => withdraw()
    const signal = (abort?: AbortSignal | null): typeof promise => {
      if (abort?.aborted) withdraw()
      else if (abort) {
        const forget = (): void => abort.removeEventListener('abort', withdraw)
        abort.addEventListener('abort', withdraw, { once: true })
        promise.then(forget, forget)
      }
      return promise
    }
    return Object.assign(promise, { cancel, signal })
  },

  disposable(object, dispose, isSynchronous) {
    if (Symbol.asyncDispose) Reflect.set(object, Symbol.asyncDispose, async () => dispose())
    if (Symbol.dispose && isSynchronous) Reflect.set(object, Symbol.dispose, dispose)
  },

  onSubscriptionBroken: ignore,
}
