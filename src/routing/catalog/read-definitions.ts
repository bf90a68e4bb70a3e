import type { KeyType } from '../../base/driver/parameters.js'
import type { ControlConnection, TextRow } from '../../base/driver/port.js'
import type { Name } from '../../sql/facts.js'
import { type Body, readBody, UNREADABLE } from '../../sql/function-body.js'
import type { Event } from '../../sql/shape.js'
import { isTransactionFunction } from '../../sql/transaction-dependence.js'
import {
  CHANGES_NOTHING,
  COMPUTING_EXTENSIONS,
  HARMLESS_IN_EXTENSIONS,
  HARMLESS_IN_WRITES,
  HARMLESS_VOLATILE,
  isCoordinating,
  KEEPS_COLUMN,
  READS_TABLES,
} from '../built-ins.js'
import { FUNCTIONS, IMPLICIT, RELATIONS } from './definition-queries.js'
import type { Cascade, Column, FunctionDefinition, Implicit, RelationDefinition, Trigger } from './definitions.js'
import { askAbout, MAX_TABLES } from './fragments.js'
import { IMPLICIT_NAME } from './stamps.js'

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

const KEEPS_COLUMN_NAME = new RegExp(KEEPS_COLUMN)

interface FunctionRow {
  readonly name: string
  readonly isBuiltIn: boolean
  readonly isAggregate: boolean
  readonly volatility: string
  readonly language: string
  readonly extension: string | null
  readonly source: string | null
}

/** Gives the parsed rows of one kind, such as `column` or `trigger`, that the server sent for one name. */
type Parts = <T>(part: string) => T[]

type Definition = RelationDefinition | FunctionDefinition | Implicit | null

/** The definition of each name, in order. Null for a relation that is not in the catalog. */
export async function readDefinitions(control: ControlConnection, names: readonly Name[]): Promise<Definition[]> {
  if (names.length === 0) return []
  const queries = [...new Set(names.map(queryFor))]
  const answers = await askAbout(control, names, queries)
  const rowsOf = (query: string): TextRow[] => answers[queries.indexOf(query)] ?? []
  const parts = byName([...rowsOf(RELATIONS), ...rowsOf(FUNCTIONS)], names)
  return names.map((name, id) => {
    if (name === IMPLICIT_NAME) return implicitOf(rowsOf(IMPLICIT))
    return name.kind === 'relation' ? relationOf(parts[id] as Parts) : functionOf(parts[id] as Parts, name)
  })
}

function queryFor(name: Name): string {
  if (name === IMPLICIT_NAME) return IMPLICIT
  return name.kind === 'relation' ? RELATIONS : FUNCTIONS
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
    columns: columnsOf(parts, count),
    viewReaches: parts('view'),
    policiesReach: parts('policy'),
    writesCall: parts('write'),
    triggers: parts<[number, string | null, string, string | null]>('trigger').map(
      ([bits, schema, name, keeps]): Trigger => ({
        events: TRIGGER_BITS.filter(([, bit]) => bits & bit).map(([event]) => event),
        function: { kind: 'function', schema, name },
        keeps,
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
  const sequences = new Map(parts<[string, number[]]>('sequence'))
  const rows = parts<ColumnRow>('column').sort((left, right) => left[2] - right[2])
  return new Map(
    rows.map(([name, count, first, last, type, otherType]) => {
      const [isCertain, isGenerated] = [count === tables, generated.has(name)]
      const givesKeys = isCertain && type !== '' && type === otherType && !isGenerated && !inexact.has(name)
      return [
        name,
        {
          type: givesKeys ? type : null,
          number: isCertain && first === last ? first : null,
          isGenerated,
          isCertain,
          sequences: sequences.get(name) ?? [],
        },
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

function functionOf(parts: Parts, { kind }: Name): FunctionDefinition {
  const rows = parts<FunctionRow>('function')
  const bodies = rows.map((row) => bodyOf(row, kind === 'operator'))
  const reached = parts<Name>('reaches')
  return {
    coordinates: rows.some(coordinates),
    isStableC: rows.every((row) => row.language === 'c' && row.volatility !== 'v'),
    mayTouchTables: bodies.some((body) => body.mayTouchTables) || reached.some(({ kind }) => kind === 'relation'),
    maySetState: bodies.some((body) => body.maySetState),
    dependsOnTransaction: bodies.some((body) => body.dependsOnTransaction),
    mayRunDdl: bodies.some((body) => body.mayRunDdl),
    calls: [...bodies.flatMap((body) => body.calls), ...reached.filter(({ kind }) => kind === 'function')],
    fields: bodies.flatMap((body) => body.fields),
    assigns: bodies.some((body) => body.assigns === null) ? null : bodies.flatMap((body) => body.assigns ?? []),
  }
}

const coordinates = ({ isBuiltIn, name }: FunctionRow): boolean => isBuiltIn && isCoordinating(name)

function bodyOf(row: FunctionRow, isOperator: boolean): Body {
  const { name, language, volatility } = row
  const isCompiled = row.isBuiltIn || language === 'c' || language === 'internal'
  if (!isCompiled) return language === 'sql' || language === 'plpgsql' ? readBody(row.source ?? '') : UNREADABLE
  if (KEEPS_COLUMN_NAME.test(name) || name === CHANGES_NOTHING || row.isAggregate || coordinates(row)) return COMPUTES
  if (row.isBuiltIn && name === 'setval') return UNREADABLE
  const isHarmless = row.isBuiltIn
    ? (volatility !== 'v' && !READS_TABLES.test(name)) || HARMLESS_VOLATILE.has(name) || HARMLESS_IN_WRITES.has(name)
    : volatility === 'i' ||
      (volatility === 's' && (isOperator || COMPUTING_EXTENSIONS.has(row.extension ?? ''))) ||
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
