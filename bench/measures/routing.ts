import { resolver } from '../drivers.js'
import { timesOf } from '../rounds.js'
import { figure, type Row } from '../rows.js'
import { benchCluster, heapInMegabytes } from '../setting.js'
import { quantile } from '../statistics.js'

const list = (length: number, item: (index: number) => string, separator = ', ') =>
  Array.from({ length }, (_, index) => item(index)).join(separator)
const medianOf = async (runs: number, run: (index: number) => unknown) => quantile(await timesOf(runs, run), 0.5)

async function* firstSight(sql): AsyncGenerator<Row> {
  let serial = 0
  const timeFor = (columns: number, runs: number) => {
    const names = list(columns, (index) => `"accounts"."column_${index}"`)
    return medianOf(runs, () =>
      sql.route(`select ${names} from "accounts" where "accounts"."id" = $1 limit ${serial++}`),
    )
  }
  await timeFor(30, 200)
  yield figure('first sight of a 30-column query', await timeFor(30, 500), 'ms', { atMost: 0.5 })
  const growth = (await timeFor(3000, 51)) / (await timeFor(300, 51)) / 10
  yield figure('first sight, time for each column, 3,000 against 300', growth, '', { atMost: 1.25 })
}

async function* largeTexts(cluster): AsyncGenerator<Row> {
  const texts = [
    `select ${list(800_000, () => 'abc')}`,
    `select '${'x'.repeat(4_000_000)}'`,
    `insert into entries values ${list(400_000, () => "(1, 'a')")}`,
    `select ${'('.repeat(30_000)}1${')'.repeat(30_000)}`,
    `select ${list(49_000, () => '1', ',')}`,
  ]
  for (const parser of ['libpg-query', 'pgsql-ast-parser']) {
    const sql = resolver(cluster, { parser })
    await sql.route('select 1')
    const slowest = Math.max(...(await timesOf(texts.length, (index) => sql.route(texts[index]))))
    yield figure(`slowest of 4 MB texts and 30,000 brackets, ${parser}`, slowest, 'ms', { atMost: 250 })
    if (parser !== 'pgsql-ast-parser') continue
    const conditions = list(98, (index) => `a${index} = 1`, ' and ')
    const time = await medianOf(21, (run) => sql.route(`select ${run} from accounts where ${conditions}`))
    yield figure(`the longest statement that ${parser} is given`, time, 'ms', { atMost: 50 })
  }
}

async function heapGrowth(sql) {
  await sql.route('table accounts')
  const before = heapInMegabytes()
  for (let serial = 0; serial < 100_000; serial++)
    await sql.route(`select name, lower(name) from accounts where id = ${serial}`)
  return figure('heap growth after 100,000 distinct statements', heapInMegabytes() - before, 'MB', { atMost: 32 })
}

async function largeCatalog(cluster) {
  for (let batch = 0; batch < 50; batch++)
    await cluster.primary.admin.unsafe(list(1000, (index) => `create table t${batch}_${index} ()`, ';'))
  await cluster.caughtUp()
  const sql = resolver(cluster)
  await sql.route('table accounts')
  const time = await medianOf(50, async (batch) => {
    if ((await sql.route(`table t${batch}_7`)).target !== 'replica') throw new Error('a table was not found')
  })
  return figure('looking up a new name among 50,000 tables', time, 'ms')
}

export async function* routing(): AsyncGenerator<Row> {
  const cluster = await benchCluster()
  yield* firstSight(resolver(cluster))
  yield* largeTexts(cluster)
  yield await heapGrowth(resolver(cluster))
  yield await largeCatalog(cluster)
}
