import type { FunctionDefinition, Implicit, RelationDefinition } from '../../routing/catalog/definitions.js'
import type { Overrides } from '../../routing/overrides.js'
import { displayName, keyOf, type Name } from '../../sql/name.js'
import type { Event } from '../../sql/shape.js'

/** Definitions by name. Undefined for one that has yet to be looked up. */
export interface Definitions {
  readonly implicit: Implicit | undefined
  relation(name: Name): RelationDefinition | null | undefined
  function(name: Name): FunctionDefinition | undefined
}

/** A statement that reaches more objects than this counts as everything. */
const MAX_REACHED = 1000

const ALL_EVENTS: readonly Event[] = ['insert', 'update', 'delete']

/** Follows a statement's names through the catalog, to all the tables that it may read or change besides. */
export class Reach {
  /** Tables that the statement reads without naming them. */
  readonly read = new Set<string>()
  /** Tables that the statement may change without naming them. */
  readonly written = new Set<string>()
  readonly missing: Name[] = []
  /** Why the tables cannot be told. */
  unknown: string | null = null
  /** A lock or a notification that does not show in the statement's own text. */
  coordination: string | null = null
  mayRunDdl = false
  readonly session = { mayChange: false, isRead: false, dependsOnTransaction: false }
  private readonly seen = new Set<string>()

  constructor(
    private readonly definitions: Definitions,
    private readonly overrides: Overrides,
  ) {}

  callAll(calls: readonly Name[], fields: readonly string[]): void {
    for (const name of calls) this.call(name)
    for (const name of this.definitions.implicit?.rowFunctions ?? [])
      if (fields.includes(name)) this.call({ kind: 'function', schema: null, name })
  }

  /** Follows a read of a relation. Its own rows are the caller's to count. */
  readThrough(name: Name): RelationDefinition | null {
    const relation = this.definitionOf(name)
    if (relation === null || !this.isNew('read', name)) return relation
    if (relation.unreadable) this.unknown ??= `${displayName(name)} ${relation.unreadable}`
    if (relation.locksRows) this.coordination ??= `${displayName(name)} takes row locks`
    for (const reached of [...relation.viewReaches, ...relation.policiesReach]) {
      if (reached.kind !== 'relation') this.call(reached)
      else for (const root of this.readThrough(reached)?.roots ?? []) this.read.add(root)
    }
    return relation
  }

  /**
   * Follows a write to a relation, and returns the columns that may get values which the statement does not show.
   * Null, there and for `sets`, stands for any column.
   */
  writeThrough(name: Name, ownEvents: readonly Event[], sets: readonly string[] | null): readonly string[] | null {
    const relation = this.readThrough(name)
    if (relation === null) return null
    if (relation.unwritable) this.unknown ??= `${displayName(name)} ${relation.unwritable}`
    this.session.mayChange ||= relation.unwritable !== null
    this.callAll(relation.writesCall, [])
    // A row that moves to another partition is deleted and inserted.
    const events = relation.hasChildren && ownEvents.includes('update') ? ALL_EVENTS : ownEvents
    const assigned = this.fireTriggers(relation, events)
    const generated = [...relation.columns].flatMap(([column, { isGenerated }]) => (isGenerated ? [column] : []))
    const changed = sets && assigned && [...sets, ...assigned, ...generated]

    for (const { on, referenced, table, event, referring } of relation.cascades) {
      const isKept = changed !== null && !referenced.some((column) => changed.includes(column))
      // A row that moves to another partition also fires the ON DELETE actions of the partition that it leaves.
      if (events.includes(on) && (on === 'delete' || !isKept)) this.writeUnnamed(table, [event], referring)
    }
    for (const base of relation.viewReaches) if (base.kind === 'relation') this.writeUnnamed(base, ownEvents, null)
    return assigned
  }

  private writeUnnamed(name: Name, events: readonly Event[], sets: readonly string[] | null): void {
    if (!this.isNew(`${events} ${JSON.stringify(sets)}`, name)) return
    for (const root of this.definitionOf(name)?.roots ?? []) this.written.add(root)
    this.writeThrough(name, events, sets)
  }

  private fireTriggers({ triggers }: RelationDefinition, events: readonly Event[]): readonly string[] | null {
    const assigned = triggers
      .filter((trigger) => trigger.events.some((event) => events.includes(event)))
      .map((trigger) => {
        const assigns = this.call(trigger.function)?.assigns ?? null
        return assigns && trigger.keeps !== null ? [...assigns, trigger.keeps] : assigns
      })
    return assigned.includes(null) ? null : (assigned as (readonly string[])[]).flat()
  }

  private call(name: Name): FunctionDefinition | undefined {
    const definition = this.definitions.function(name)
    if (!this.isNew('call', name)) return definition
    if (definition === undefined) return void this.missing.push(name)
    const called = name.kind === 'operator' ? `the operator ${name.name}` : `${displayName(name)}()`
    const overridden = this.overrides(name)
    if (overridden) this.unknown ??= `${called} is in write_functions`
    if (definition.coordinates) this.coordination ??= `a call of ${called}`
    // A volatile function may be in `read_functions` because it only reads tables, as one that runs a query does.
    const isVouchedFor = overridden === null && definition.isStableC
    if (definition.mayTouchTables && !isVouchedFor) this.unknown ??= `${called} may use a table or a lock`
    this.mayRunDdl ||= definition.mayRunDdl
    this.session.mayChange ||= definition.maySetState
    this.session.isRead ||= name.name === 'current_setting'
    this.session.dependsOnTransaction ||= definition.dependsOnTransaction
    this.callAll(definition.calls, definition.fields)
    return definition
  }

  private definitionOf(name: Name): RelationDefinition | null {
    const relation = this.definitions.relation(name)
    if (relation === undefined) this.missing.push(name)
    if (relation === null) this.unknown ??= `${displayName(name)} is not in the catalog`
    return relation ?? null
  }

  private isNew(purpose: string, name: Name): boolean {
    const key = `${purpose}\0${keyOf(name)}`
    if (this.seen.has(key)) return false
    if (this.seen.size < MAX_REACHED) return Boolean(this.seen.add(key))
    this.unknown ??= `it reaches more than ${MAX_REACHED} objects`
    return false
  }
}
