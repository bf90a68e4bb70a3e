import { observed } from '../replay.js'
import type { Dice } from './dice.js'
import { type Family, type Relation, SCHEMAS, UUIDS } from './schemas.js'

/** A text, and a way to draw values for its parameters. `newest` is the highest id that a sequence has given. */
export interface Template {
  text: string
  draw(newest: number): unknown[]
}

interface Item {
  alias: string
  relation: Relation
}

/** Writes one random statement. Values come from a few, in many spellings, so that reads and writes often meet. */
export class Author {
  private readonly parameters: ((newest: number) => unknown)[] = []
  private aliases = 0

  constructor(
    private readonly dice: Dice,
    private readonly relations: Relation[],
  ) {}

  read(): Template {
    const { chance, pick } = this.dice
    if (chance(0.25)) return this.finish(this.plainRead())
    if (chance(0.35)) return this.finish(this.select([], 1, 'columns') + pick(['', '', ' order by 2', ' order by c0']))
    return this.finish(observed(this.innerRead()))
  }

  /** A fault shows only where nothing else relates a read to a write, which is rare among elaborate statements. */
  private plainRead() {
    const { pick, chance } = this.dice
    const match = () => `r.${pick(['id', 'a'])} = ${this.value('integer')}`
    const from = `${this.name(this.plainTable())} r${chance(0.3) ? '(a, id)' : ''}`
    const where = chance(0.3) ? `${match()} or ${match()}` : match()
    if (chance(0.5)) return observed(`select r::text from ${from} where ${where}`)
    return `select pg_is_in_recovery() as standby, r.v as c0, r.id from ${from} where ${where}`
  }

  private plainWrite() {
    const { pick } = this.dice
    const column = pick(['v', 'v', 'a', 'id'])
    const value = column === 'v' ? 'w.v % 4 + 1' : this.value('integer')
    return `update ${this.name(this.plainTable())} as w set ${column} = ${value} where ${pick(['id', 'a'])} = ${this.value('integer')}`
  }

  /** Sets the key that it finds its row by, often to the value that it has. */
  private restatingWrite() {
    const { pick, chance, below } = this.dice
    const table = this.name(this.plainTable())
    let key: number
    const first = this.parameter(() => {
      key = 1 + below(4)
      return key
    })
    const again = () => this.parameter(() => (chance(0.7) ? key : 1 + below(5)))
    const [column, other] = [pick(['id', 'id', 'a']), 'v = w.v % 4 + 1']
    if (chance(0.5)) return `update ${table} as w set ${column} = ${first}, ${other} where ${column} = ${again()}`
    const value = chance(0.5) ? `excluded.${pick([column, 'id', 'v'])}` : again()
    return `insert into ${table} as w (id, a) values (${first}, ${again()}) on conflict (id) do update set ${column} = ${value}, ${other}`
  }

  private plainTable() {
    return this.dice.pick(this.relations.slice(0, 2))
  }

  private innerRead() {
    const { chance } = this.dice
    if (chance(0.06)) return `${this.select([], 1, 'id')} union all ${this.select([], 1, 'id')}`
    if (!chance(0.06)) return this.select([], 2)
    // The CTE hides a table from what follows it, and not from itself.
    return `with t0 as (select * from t0 where ${this.value('integer')} = a) ${this.select([], 1)}`
  }

  write(): Template {
    const { pick, chance } = this.dice
    if (chance(0.25)) return this.finish(this.plainWrite())
    if (chance(0.15)) return this.finish(this.restatingWrite())
    const relation = pick(this.relations.filter(({ writable }) => writable.length > 0))
    const item = { alias: 'w', relation }
    const target = `${this.name(relation)} as w`
    const text = pick([
      () => this.insert(target, relation),
      () => this.insert(target, relation),
      () => `update ${target} set ${this.assignments(relation)} where ${this.conditions([item], [], 0)}`,
      () => `update ${target} set ${this.assignments(relation)} where ${this.conditions([item], [], 0)}`,
      () => `update ${target} set v = w.v::int % 4 + 1 where ${pick(['id', 'a'])} = ${this.value('integer')}`,
      () => `delete from ${target} where ${this.conditions([item], [], Number(chance(0.1)))}`,
    ])()
    if (chance(0.08)) return this.finish(`with done as (${text} returning id + 1 as id) select * from done`)
    return this.finish(text + pick(['', '', ' returning *', ' returning v as id, id as a']))
  }

  private finish(text: string): Template {
    return { text, draw: (newest) => this.parameters.map((draw) => draw(newest)) }
  }

  private name({ name }: Relation) {
    const { pick, chance } = this.dice
    const written = pick([name, name, `"${name}"`, name.toUpperCase()])
    return chance(0.2) ? `${pick(SCHEMAS)}.${written}` : written
  }

  private parameter(draw: (newest: number) => unknown) {
    return `$${this.parameters.push(draw)}`
  }

  private draw(family: Family, newest: number) {
    const { pick, chance, below } = this.dice
    if (chance(0.02)) return null
    if (family === 'text') return pick(['a', 'a', 'b', 'ab', 'A', 'a ', 'ab ', 'c'])
    if (family === 'uuid') {
      const uuid = pick(UUIDS)
      return pick([uuid, uuid, uuid.toUpperCase(), uuid.replaceAll('-', ''), `{${uuid}}`])
    }
    const number = chance(0.1) ? newest : 1 + below(5)
    return chance(0.85) ? number : pick([`${number}`, `0${number}`, ` ${number}`, `+${number}`])
  }

  private value(family: Family): string {
    const { pick, chance, below } = this.dice
    const parameter = () => this.parameter((newest) => this.draw(family, newest))
    if (chance(0.7)) return parameter()
    if (chance(0.4)) {
      const value = this.draw(family, 5)
      return typeof value === 'string' ? `'${value}'` : `${value}`
    }
    if (family === 'uuid') return `${parameter()}::uuid`
    if (family === 'text')
      return `${parameter()}${pick(['::text', '::varchar', '::varchar(1)', '::char', '::"char"::text'])}`
    return pick([
      () => `${parameter()}::${pick(['int', 'bigint', 'numeric'])}`,
      () => this.parameter(() => BigInt(1 + below(4))),
      () => `${below(4)}.6::int`,
      () => `${1 + below(4)}.0`,
      () => `${parameter()} + 1`,
    ])()
  }

  private insert(target: string, relation: Relation) {
    const { pick, chance, some } = this.dice
    const isListed = !relation.isTable || chance(0.8)
    const columns = isListed
      ? relation.writable.filter((column) => column === 'v' || chance(column === 'id' ? 0.4 : 0.7))
      : Object.keys(relation.columns)
    const cell = (column: string) =>
      chance(column === 'id' ? 0.3 : 0.1) || !relation.writable.includes(column)
        ? 'default'
        : this.value(relation.columns[column])
    const rows = some(1, pick([1, 1, 3]), () => `(${columns.map(cell)})`)
    const text = `insert into ${target} ${isListed ? `(${columns})` : ''} values ${rows}`
    if (relation.unique.length === 0 || chance(0.4)) return text
    if (chance(0.25)) return `${text} on conflict do nothing`
    return `${text} on conflict (${pick(relation.unique)}) do update set ${this.assignments(relation)}`
  }

  private assignments({ writable, columns }: Relation) {
    const { pick, some, chance } = this.dice
    const chosen = new Set(some(1, 2, () => pick(writable)))
    const assign = (column: string) =>
      `${column} = ${columns[column] === 'integer' && chance(0.3) ? `w.${column}::int % 4 + 1` : this.value(columns[column])}`
    return [...chosen].map(assign).join(', ')
  }

  /** A column of one of the items. It goes unqualified where the server would find some column by that name. */
  private column(items: Item[], visible: Item[], family?: Family): [text: string, family: Family] {
    const { pick, chance } = this.dice
    const { alias, relation } = pick(items)
    const names = Object.keys(relation.columns).filter(
      (name) => (family ?? relation.columns[name]) === relation.columns[name],
    )
    if (names.length === 0) return [`null::${family}`, family]
    const name =
      family === undefined && 's' in relation.columns && chance(0.2)
        ? 's'
        : chance(0.7)
          ? pick(names.slice(0, 2))
          : pick(names)
    const isAmbiguous = visible.filter((item) => name in item.relation.columns).length > 1
    return [isAmbiguous || chance(0.5) ? `${alias}.${name}` : name, relation.columns[name]]
  }

  private conditions(items: Item[], outer: Item[], depth: number) {
    return this.dice.some(1, this.dice.pick([1, 2]), () => this.condition(items, outer, depth)).join(' and ')
  }

  private condition(items: Item[], outer: Item[], depth: number): string {
    const { pick, chance, some } = this.dice
    const all = [...items, ...outer]
    const [column, family] = this.column(chance(0.8) ? items : all, items)
    const value = () => this.value(family)
    const list = () => this.parameter((newest) => some(0, 2, () => this.draw(family, newest)))
    const inner = () => this.condition(items, outer, 0)
    if (depth > 0 && chance(0.2)) return `${pick(['', 'not'])} exists (${this.select(all, depth - 1)})`
    if (all.length > 1 && chance(0.25)) return `${column} = ${this.column(all, items, family)[0]}`
    if (chance(0.6)) return chance(0.9) ? `${column} = ${value()}` : `${value()} = ${column}`
    return pick([
      () => `${column} in (${some(1, 3, value)})`,
      () => `${column} = any(${list()})`,
      () => `${column} = any(array[${some(1, 2, value)}]::${family}[])`,
      () => `${column} not in (${value()})`,
      () => `${column} = all(${list()})`,
      () => `${column} ${pick(['<>', '>=', 'is distinct from'])} ${value()}`,
      () => `(${inner()} or ${inner()})`,
      () => `not (${inner()})`,
      () => `(${inner()}) is not true`,
    ])()
  }

  private item(outer: Item[], before: Item[], depth: number): [text: string, item: Item] {
    const { pick, chance } = this.dice
    const relation = pick(this.relations)
    // An inner query may hide an outer one's alias.
    const reused = outer.filter(({ alias }) => before.every((item) => item.alias !== alias))
    const alias = reused.length > 0 && chance(0.15) ? pick(reused).alias : `r${this.aliases++}`
    if (depth > 0 && chance(0.15)) {
      const isLateral = chance(0.5)
      const query = this.select(isLateral ? [...before, ...outer] : outer, depth - 1, 'id, a, v')
      const columns = { id: 'integer', a: 'integer', v: 'integer' } as const
      return [`${isLateral ? 'lateral' : ''} (${query}) ${alias}`, { alias, relation: { ...relation, columns } }]
    }
    const renamed = chance(0.1) ? '(a, id)' : ''
    return [`${chance(0.05) ? 'only' : ''} ${this.name(relation)} ${alias}${renamed}`, { alias, relation }]
  }

  private select(outer: Item[], depth: number, output?: string): string {
    const { pick, chance } = this.dice
    const items: Item[] = []
    let from = ''
    let joined: Item[] = []
    for (let count = pick([1, 1, 1, 1, 2, 2, 2, 3]); count > 0; count--) {
      const [text, item] = this.item(outer, items, depth)
      const kind = pick(text.startsWith('lateral') ? ['', 'left'] : ['', '', 'left', 'left', 'right', 'full'])
      if (items.length === 0 || chance(0.1)) {
        from += items.length === 0 ? text : `, ${text}`
        joined = []
      } else if (joined.length === 1 && chance(0.2)) from += ` ${kind} join ${text} using (${pick(['id', 'a'])})`
      else {
        const link = `${pick(joined).alias}.${pick(['id', 'a'])} = ${item.alias}.${pick(['id', 'a'])}`
        const constant = () => `${pick([...joined, item]).alias}.${pick(['id', 'a'])} = ${this.value('integer')}`
        const more = pick([
          () => '',
          () => ` and ${constant()}`,
          () => ` and ${this.condition([...joined, item], outer, 0)}`,
        ])()
        from += ` ${kind} join ${text} on ${link}${more}`
      }
      items.push(item)
      joined.push(item)
    }
    const merged = items.length === 2 && /using \((\w+)\)$/.exec(from)?.[1]
    const where = () =>
      merged && chance(0.5) ? `${merged} = ${this.value('integer')}` : this.conditions(items, outer, depth)
    return `select ${this.output(items, outer, depth, output)} from ${from} ${chance(items.length > 1 ? 0.5 : 0.95) ? `where ${where()}` : ''}`
  }

  private output(items: Item[], outer: Item[], depth: number, wanted?: string) {
    const { pick, chance } = this.dice
    if (wanted === 'columns') {
      const columns = items.map(({ alias }, at) => `${alias}.v as c${at}, ${alias}.${pick(['id', 'id', 'a', '*'])}`)
      return `pg_is_in_recovery() as standby, ${columns}`
    }
    if (wanted) return wanted.split(', ').map((column) => `${pick(items).alias}.${column}`)
    const scored = items.find(({ relation }) => relation.name === 't1' && 's' in relation.columns)
    if (scored && chance(0.08)) return `${scored.alias}.score`
    if (chance(0.04)) return pick(['total()', 'twice(2), count(*)'])
    if (depth > 0 && chance(0.1))
      return `(select count(*) from (${this.select([...items, ...outer], depth - 1, 'id')}) n)`
    return items.map(({ alias }) => `${alias}::text`)
  }
}
