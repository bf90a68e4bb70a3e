import { adapterOf, createClient } from './installation.js'
import { type Client, type Handle, handleOf, type Settings, settingsOf } from './internals.js'

/** Options that belong to one node. An assignment to any other option in `sql.options` reaches every node. */
const OWN_TO_A_NODE = new Set(['host', 'port', 'path', 'parameters', 'shared', 'socket', 'parsers', 'serializers'])

type Edit = (settings: Settings) => void

/** What a template stands for. */
export interface Backing {
  /** The settings of every pool that may run a query. */
  pools(): Iterable<Settings>
  parameters(): Record<string, string>
  /** Other templates that take every change made to this one. */
  followers?: readonly TemplateClient[]
}

/**
 * A driver client that never connects, and only makes the helpers and fragments. Its `options`
 * stand for those of every pool.
 */
export class TemplateClient {
  readonly handle: Handle
  readonly settings: Settings
  readonly options: Client['options']
  /** One entry for each option, parser or serializer that was assigned. */
  private readonly edits = new Map<string, Edit>()

  constructor(
    template: Settings,
    private readonly backing: Backing,
  ) {
    const client = createClient(template)
    this.handle = handleOf(client)
    this.settings = settingsOf(client)
    this.options = this.shareOptions()
    adapterOf(this.settings).prepareTemplate(this.settings, () => backing.pools())
  }

  get parameters(): Record<string, string> {
    return this.backing.parameters()
  }

  /** Resolves when a plain client that was told to end now would stop taking queries. Queries that were just started arrive by then. */
  lastCall(): Promise<unknown> {
    return adapterOf(this.settings).lastCall(this.handle)
  }

  /** Brings a new pool up to date with the changes made so far. */
  adopt(settings: Settings): void {
    for (const edit of this.edits.values()) edit(settings)
    adapterOf(this.settings).adoptPool(settings, () => this.backing.pools())
  }

  private apply(key: string, edit: Edit): true {
    this.edits.set(key, edit)
    edit(this.settings)
    for (const settings of this.backing.pools()) edit(settings)
    for (const follower of this.backing.followers ?? []) follower.apply(key, edit)
    return true
  }

  private shareOptions(): Client['options'] {
    const parsers = this.shareTable('parsers')
    const serializers = this.shareTable('serializers')
    const options = new Proxy(this.settings, {
      get: (settings, key) => {
        if (key === 'parsers') return parsers
        if (key === 'serializers') return serializers
        return key === 'parameters' ? this.parameters : Reflect.get(settings, key)
      },
      set: (settings, key, value) => {
        if (key === 'parsers' || key === 'serializers') Object.assign(key === 'parsers' ? parsers : serializers, value)
        else if (typeof key === 'symbol' || OWN_TO_A_NODE.has(key)) Reflect.set(settings, key, value)
        else this.apply(key, (target) => Reflect.set(target, key, value))
        return true
      },
    })
    return options as unknown as Client['options']
  }

  private shareTable(table: 'parsers' | 'serializers'): object {
    return new Proxy(this.settings[table], {
      set: (_, oid, value) => this.apply(`${table}.${String(oid)}`, (target) => Reflect.set(target[table], oid, value)),
      deleteProperty: (_, oid) =>
        this.apply(`${table}.${String(oid)}`, (target) => Reflect.deleteProperty(target[table], oid)),
    })
  }
}
