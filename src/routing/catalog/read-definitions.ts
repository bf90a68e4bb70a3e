import type { KeyType } from '../../base/driver/parameters.js'
import type { QueryTarget, TextRow } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import type { Name } from '../../sql/facts.js'
import { type Body, readBody, UNREADABLE } from '../../sql/function-body.js'
import type { Event } from '../../sql/shape.js'
import { isTransactionFunction } from '../../sql/transaction-dependence.js'
import { HARMLESS_IN_EXTENSIONS, HARMLESS_IN_WRITES, HARMLESS_VOLATILE, READS_TABLES } from '../built-ins.js'
import { FUNCTIONS, IMPLICIT, MAX_TABLES, RELATIONS, SERIALS } from './definition-queries.js'
import type { Cascade, Column, Definitions, Implicit, RelationDefinition, Trigger } from './definitions.js'
import { OPENING } from './lookup.js'

/** The bits of `pg_trigger.tgtype`. */
const TRIGGER_BITS: readonly (readonly [Event, number])[] = [
  ['insert', 4],
  ['delete', 8],
  ['update', 16],
]

const COMPUTES: Body = {
  mayTouchTables: false,
  mayRunDdl: false,
  maySetState: false,
  dependsOnTransaction: false,
  calls: [],
  fields: [],
  assigns: [],
}
const TOUCHES: Body = { ...UNREADABLE, mayRunDdl: false }

/** Triggers in C that change no column, or one of a type that gives no keys. */
const HARMLESS_TRIGGERS = /^(moddatetime|tsvector_update_trigger(_column)?|suppress_redundant_updates_trigger)$/

interface FunctionRow {
  readonly name: string
  readonly isBuiltIn: boolean
  readonly isAggregate: boolean
  readonly volatility: string
  readonly language: string
  readonly source: string | null
}

/** The values of one name's rows that are of one part. */
type Parts = <T>(part: string) => T[]

/** Null from a standby, which may lack this client's own DDL. */
export async function readDefinitions(
  control: QueryTarget,
  relations: readonly Name[],
  functions: readonly Name[],
): Promise<Definitions | null> {
  const ask = (text: string, names: readonly Name[]): Promise<TextRow[]> =>
    names.length === 0
      ? Promise.resolve([])
      : control.run(text, [JSON.stringify(names.map((name, id) => ({ id, ...name })))])
  const [[server], relationRows, functionRows, implicitRows, , serialRows] = await Promise.all([
    control.run(`${OPENING}; select pg_catalog.pg_is_in_recovery()`),
    ask(RELATIONS, relations),
    ask(FUNCTIONS, functions),
    control.run(IMPLICIT),
    // Reading a sequence waits behind DDL on it, and keys can do without.
    control.run("set local lock_timeout = '20ms'"),
    ask(SERIALS, relations).catch((): TextRow[] => []),
    control.run('rollback').catch(ignore),
  ])
  if (server?.[0] !== 'f') return null
  const serials = relations.map(() => new Map<string, number>())
  for (const [id, column, last] of serialRows)
    if (Number.isSafeInteger(Number(last))) serials[Number(id)]?.set(column ?? '', Number(last))
  return {
    relations: byName(relationRows, relations).map(relationOf),
    functions: byName(functionRows, functions).map((parts, id) => functionOf(parts, functions[id] as Name)),
    implicit: implicitOf(implicitRows),
    serials,
  }
}

function byName(rows: readonly TextRow[], names: readonly Name[]): Parts[] {
  const groups = names.map((): TextRow[] => [])
  for (const row of rows) groups[Number(row[0])]?.push(row)
  return groups.map((group) => (part) => group.filter((row) => row[1] === part).map((row) => JSON.parse(row[2] ?? '')))
}

function relationOf(parts: Parts): RelationDefinition | null {
  const [count] = parts<number>('count')
  if (count === undefined) return null
  const traits = new Set(parts<string>('trait'))
  const unreadable =
    (!traits.has('member') && `stands for more than ${MAX_TABLES} tables`) ||
    (traits.has('foreign') && 'is a foreign table') ||
    (traits.has('system') && 'is a system catalog') ||
    (traits.has('sequence') && 'is a sequence') ||
    null
  return {
    unreadable,
    unwritable: unreadable ?? (traits.has('rule') ? 'has a rule' : null),
    roots: parts('root'),
    isView: traits.has('view'),
    hasChildren: traits.has('parent'),
    locksRows: traits.has('locks-rows'),
    hasPolicies: traits.has('policies'),
    columns: columnsOf(parts, count),
    viewReaches: parts('view'),
    policiesReach: parts('policy'),
    writesCall: parts('write'),
    triggers: parts<[number, string | null, string]>('trigger').map(
      ([bits, schema, name]): Trigger => ({
        events: TRIGGER_BITS.filter(([, bit]) => bits & bit).map(([event]) => event),
        function: { kind: 'function', schema, name },
      }),
    ),
    cascades: parts<Reference>('reference').flatMap(cascadesOf),
  }
}

type ColumnRow = [name: string, count: number, first: number, last: number, type: KeyType | '', otherType: string]

function columnsOf(parts: Parts, tables: number): Map<string, Column> {
  const generated = new Set(parts<string>('generated'))
  // An upsert finds its row by such an index's own idea of equality.
  const inexact = new Set(parts<string>('inexact'))
  const rows = parts<ColumnRow>('column').sort((left, right) => left[2] - right[2])
  return new Map(
    rows.map(([name, count, first, last, type, otherType]) => {
      const [isCertain, isGenerated] = [count === tables, generated.has(name)]
      const givesKeys = isCertain && type !== '' && type === otherType && !isGenerated && !inexact.has(name)
      return [
        name,
        { type: givesKeys ? type : null, number: isCertain && first === last ? first : null, isGenerated, isCertain },
      ]
    }),
  )
}

type Reference = [onUpdate: string, onDelete: string, referenced: string[], referring: string[], string | null, string]

function cascadesOf([onUpdate, onDelete, referenced, referring, schema, name]: Reference): Cascade[] {
  const common = { referenced, referring, table: { kind: 'relation', schema, name } } as const
  const acts = (action: string): boolean => action !== 'a' && action !== 'r'
  const cascades: Cascade[] = []
  if (acts(onUpdate)) cascades.push({ ...common, on: 'update', event: 'update' })
  if (acts(onDelete)) cascades.push({ ...common, on: 'delete', event: onDelete === 'c' ? 'delete' : 'update' })
  return cascades
}

function functionOf(parts: Parts, { kind }: Name): Body {
  const bodies = parts<FunctionRow>('function').map((row) => bodyOf(row, kind === 'operator'))
  const reached = parts<Name>('reaches')
  return {
    mayTouchTables: bodies.some((body) => body.mayTouchTables) || reached.some(({ kind }) => kind === 'relation'),
    maySetState: bodies.some((body) => body.maySetState),
    dependsOnTransaction: bodies.some((body) => body.dependsOnTransaction),
    mayRunDdl: bodies.some((body) => body.mayRunDdl),
    calls: [...bodies.flatMap((body) => body.calls), ...reached.filter(({ kind }) => kind === 'function')],
    fields: bodies.flatMap((body) => body.fields),
    assigns: bodies.some((body) => body.assigns === null) ? null : bodies.flatMap((body) => body.assigns ?? []),
  }
}

function bodyOf(row: FunctionRow, isOperator: boolean): Body {
  const { name, language, volatility } = row
  const isCompiled = row.isBuiltIn || language === 'c' || language === 'internal'
  if (!isCompiled) return language === 'sql' || language === 'plpgsql' ? readBody(row.source ?? '') : UNREADABLE
  if (HARMLESS_TRIGGERS.test(name) || row.isAggregate) return COMPUTES
  if (row.isBuiltIn && name === 'setval') return UNREADABLE
  const isHarmless = row.isBuiltIn
    ? (volatility !== 'v' && !READS_TABLES.test(name)) || HARMLESS_VOLATILE.has(name) || HARMLESS_IN_WRITES.has(name)
    : volatility === 'i' ||
      (volatility === 's' && (isOperator || name === 'unaccent')) ||
      HARMLESS_IN_EXTENSIONS.has(name)
  const maySetState = row.isBuiltIn ? name === 'set_config' : !isHarmless && volatility === 'v'
  const dependsOnTransaction = !isHarmless || (row.isBuiltIn && isTransactionFunction(name))
  return { ...(isHarmless ? COMPUTES : TOUCHES), maySetState, dependsOnTransaction, assigns: null }
}

function implicitOf(rows: readonly TextRow[]): Implicit {
  const names = (part: string): string[] => rows.filter((row) => row[0] === part).map((row) => row[1] ?? '')
  return {
    calls: names('call').map((name) => ({ kind: 'function', schema: null, name })),
    rowFunctions: names('row'),
    redefinesEquality: names('equality').length > 0,
  }
}
