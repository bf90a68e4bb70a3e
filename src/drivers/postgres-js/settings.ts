import postgres from 'postgres'
import { dialect, dialectOf } from './dialect.js'
import { adapter } from './installed.js'
import { type Client, handleOf, type Settings, settingsOf } from './internals.js'

type Connect = (first: unknown, second?: unknown) => Client

const connect = postgres as Connect

/** Has the driver resolve a URL, options, the environment and its defaults. Nothing connects. */
export function parseSettings(url: string | undefined, options: object): Settings {
  return settingsOf(url === undefined ? connect(options) : connect(url, options))
}

/** A new client that shares no state with the one the settings came from. Nothing connects. */
export function createClient(settings: Settings, changes: Partial<Settings> = {}): Client {
  const own = {
    ...settings,
    parsers: { ...settings.parsers },
    serializers: { ...settings.serializers },
    parameters: {},
    shared: { retries: 0, typeArrayMap: { ...settings.shared.typeArrayMap } },
    ...changes,
  }
  const client = connect(own)
  if (changes.parsers === undefined) adapter().copyTypeHandlers(settings, settingsOf(client))
  return client
}

export function isClient(value: unknown): value is Client {
  return typeof value === 'function' && 'unsafe' in value && 'options' in value && 'end' in value
}

/**
 * How a client relates to the driver that we import. Version 3 ships a second copy for `require`,
 * whose pools do not recognise our fragments.
 */
export function kinshipOf(client: Client): 'same' | 'other-copy' | 'other-version' {
  const theirs = dialectOf(handleOf(client))
  if (theirs.major !== dialect().major) return 'other-version'
  return theirs.Query === dialect().Query ? 'same' : 'other-copy'
}
