import driver from 'postgres'
import { observed, pauseAfterCatchingUp } from '../replay.js'
import { createDice, type Dice } from './dice.js'
import { SCENARIO_DDL, SCENARIOS } from './scenarios.js'
import { randomRows, randomSchema, SCHEMAS } from './schemas.js'
import { Author, type Template } from './statements.js'

const READS_PER_WRITE = 20

export interface Tally {
  schemas: number
  scenarios: number
  writes: number
  reads: number
  /** Reads that the paused replica answered while it lacked a write. */
  offloaded: number
  /** Those whose answer was not the primary's. */
  wrong: object[]
}

export const emptyTally = (): Tally => ({ schemas: 0, scenarios: 0, writes: 0, reads: 0, offloaded: 0, wrong: [] })

/** Sends a statement as a tagged template or as text, as the dice have it. */
function send(sql, { text }: Template, values: unknown[], isTagged: boolean) {
  const strings = text.split(/\$\d+/)
  const isInOrder = [...text.matchAll(/\$(\d+)/g)].every(([, number], at) => Number(number) === at + 1)
  if (!isTagged || !isInOrder || strings.length !== values.length + 1) return sql.unsafe(text, values)
  return sql(Object.assign(strings, { raw: strings }), ...values)
}

/** The rows in a fixed order, and whether a standby gave them. Where there are none, that is not known. */
const answerOf = (query) =>
  query.values().then(
    (rows) => ({
      standby: rows[0]?.[0],
      rows: rows
        .map(([, ...row]) => JSON.stringify(Array.isArray(row[0]) ? row[0].sort() : row))
        .sort()
        .join(),
    }),
    (error) => ({ rows: `error ${error.code}` }),
  )

/** Statements that the server accepts. The author does not track every rule of scope, and leaves some parameters unused. */
async function accepted(bare, count: number, write: () => Template) {
  const templates = Array.from({ length: 2 * count }, write)
  const described = await Promise.allSettled(templates.map(({ text }) => bare.unsafe(text, []).describe()))
  return templates.filter(({ draw }, at) => described[at].value?.types.length === draw(1).length).slice(0, count)
}

/** A read for each value that one column is likely to hold, so that a row which has moved to another key is met. */
function sweep(dice: Dice, table: string): Template[] {
  const column = dice.pick(['id', 'a', 'a', /^t\d/.test(table) ? 's' : 'v'])
  const text = observed(`select r::text from ${table} r where ${column} = $1`)
  return (column === 's' ? ['a', 'b', 'ab', 'A', 'a '] : [1, 2, 3, 4, 5]).map((value) => ({
    text,
    draw: () => [value],
  }))
}

/**
 * One random schema: rounds of writes under paused replay, each followed by reads that are held against the primary. Every
 * third round plays the next scenario instead, or every round where `scenarios` is a pattern for their names.
 */
export async function checkSchema(
  postgres,
  cluster,
  seed: number,
  rounds: number,
  tally: Tally,
  { scenarios = undefined, ...options } = {},
) {
  const dice = createDice(seed)
  const { ddl, relations } = randomSchema(dice)
  const { primary, replicas } = cluster
  const path = dice.pick(SCHEMAS)
  await replicas[0].resumeReplay()
  await primary.admin.unsafe(
    `set local role app; set local client_min_messages = error; ${ddl} set local search_path = ${path}; ${SCENARIO_DDL}`,
  )
  const common = { connection: { search_path: path }, onnotice: () => {}, max: 3 }
  const bare = driver(primary.url, common)
  const sql = postgres(primary.url, { ...common, replicas: [replicas[0].url], max_wait: 0, max_lag: 600, ...options })
  const playable = Object.entries(SCENARIOS).filter(([name]) => scenarios?.test(name) ?? true)
  const history = []

  async function compare(template: Template, values: unknown[], isTagged: boolean) {
    const answer = await answerOf(send(sql, template, values, isTagged))
    tally.reads++
    if (answer.standby === false) return
    tally.offloaded += Number(answer.standby === true)
    const expected = await answerOf(send(bare, template, values, isTagged))
    if (answer.rows !== expected.rows)
      tally.wrong.push({ seed, history: [...history], read: template.text, values, answer, expected })
  }

  try {
    const reads = await accepted(bare, 3 * rounds + 40, () => new Author(dice, relations).read())
    const writes = await accepted(bare, rounds + 10, () => new Author(dice, relations).write())
    const check = async (tables: string[], given: string[] = [], count = READS_PER_WRITE) => {
      const [{ newest }] = await primary.admin`select max(last_value)::int as newest from pg_sequences
        where left(sequencename, 2) = ${tables[0] ?? ''}`
      const near = reads.filter(({ text }) => tables.some((table) => text.toLowerCase().includes(table)))
      const chosen = Array.from({ length: count }, () => dice.pick(near.length > 0 && dice.chance(0.5) ? near : reads))
      const random = relations.filter(({ name }) => name === tables[0])
      const swept = [...random, dice.pick(relations)].flatMap(({ name }) => sweep(dice, name))
      const all = [...given.map((text) => ({ text, draw: () => [] })), ...chosen, ...swept]
      await Promise.all(all.map((template) => compare(template, template.draw(newest ?? 5), dice.chance(0.5))))
    }
    const write = async (client) => {
      const written = drawWrite(dice, writes)
      history.push(written)
      tally.writes++
      await send(client, written as never, written.values, written.isTagged).catch(() => {})
      return written.table
    }
    const catchUp = () => pauseAfterCatchingUp(cluster, sql)

    for (let round = 0; round < rounds && tally.wrong.length === 0; round++) {
      if (round % 3 === 0) await primary.admin.unsafe(randomRows(dice, relations))
      if (round === 0) await primary.admin`select setval(oid, 5) from pg_class where relkind = 'S'`
      await catchUp()
      history.splice(0, history.length, { round })
      if (scenarios || round % 3 === 0) {
        const [name, play] = playable[tally.scenarios++ % playable.length]
        history.push(name)
        await play({ sql, other: bare, dice, write, check, catchUp })
        continue
      }
      for (let count = dice.pick([1, 1, 2, 4]); count > 0; count--) {
        const done = await writeOnce(sql, dice, writes)
        history.push(done)
        tally.writes++
        await check(
          done.written.map(({ table }) => table),
          [],
          done.failed ? 3 : READS_PER_WRITE,
        )
        if (done.failed) break
      }
    }
    tally.schemas++
  } finally {
    await Promise.all([sql.end({ timeout: 0 }), bare.end({ timeout: 0 }), replicas[0].resumeReplay()])
  }
}

function drawWrite(dice: Dice, writes: Template[]) {
  const { text, draw } = dice.pick(writes)
  const table = /t\d|swapped|nested/.exec(text.toLowerCase())[0]
  return { text, table, values: draw(5), isTagged: dice.chance(0.5) }
}

/** One statement, or a transaction of a few, perhaps under another search path. */
async function writeOnce(sql, dice: Dice, writes: Template[]) {
  const isTransaction = dice.chance(0.2)
  const path = isTransaction && dice.chance(0.4) ? dice.pick(SCHEMAS) : null
  const written = dice.some(1, isTransaction ? 3 : 1, () => drawWrite(dice, writes))
  const run = async (client) => {
    if (path) await client.unsafe(`set local search_path = ${path}`)
    for (const each of written) await send(client, each as never, each.values, each.isTagged)
  }
  const failed = await (isTransaction ? sql.begin(run) : run(sql)).then(
    () => false,
    () => true,
  )
  return { written, path, failed }
}
