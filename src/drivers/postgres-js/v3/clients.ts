import { ignore } from '../../../base/errors.js'
import type { ClientAdapter } from '../adapter.js'
import { cancellationError } from '../errors.js'
import { type Client, settingsOf } from '../internals.js'

export const clients: ClientAdapter = {
  copyTypeHandlers: ignore,

  // `sql.array` looks its type up in a table that a client fills on connecting, which a template never does.
  prepareTemplate(template, pools) {
    const get = (_: object, oid: string): unknown =>
      [...pools()].map(({ shared }) => shared.typeArrayMap?.[oid]).find(Boolean)
    template.shared.typeArrayMap = new Proxy({}, { get })
  },

  adoptPool: ignore,
  lastCall: () => Promise.resolve(),

  cancelUnstarted(query) {
    query.cancelled = true
    query.reject(cancellationError())
  },

  withdrawable: (promise) => promise,
  disposable: ignore,

  // The driver's own attempt to reconnect ends the process when the server is down.
  onSubscriptionBroken(subscribe, onBroken) {
    const { sql } = subscribe as { sql?: Client }
    if (sql) settingsOf(sql).onclose = onBroken
  },
}
