import { execFileSync } from 'node:child_process'
import { Submission } from '../../src/adapters/postgres-js/submission.js'
import { hosts } from '../../src/api/host.js'
import fromSource from '../../src/index.js'
import { alternate, type Figure, summary, timesOf } from '../rounds.js'
import { atEnd, benchCluster, pointRead, resolver } from '../setting.js'

const PARSERS = ['libpg-query', 'pgsql-ast-parser']
const list = (length: number, item: (index: number) => string, separator = ', ') =>
  Array.from({ length }, (_, index) => item(index)).join(separator)
const ormText = (columns: number, serial: number) =>
  `select ${list(columns, (index) => `"accounts"."column_${index}"`)} from "accounts" where "accounts"."id" = $1 limit ${serial}`

export async function* routing(): AsyncGenerator<Figure> {
  const { primary, replicas } = await benchCluster()
  // The package does not export the router, so this one suite runs the source.
  const sql = fromSource(primary.url, { replicas: [replicas[0].url] })
  atEnd(() => sql.end())
  const { statements, router, driver } = hosts.get(sql).resolvers[0]
  const BATCH = 100_000
  for (const [style, query] of Object.entries({
    tagged: pointRead(sql)(),
    unsafe: sql.unsafe('select name from accounts where id = $1', [1]),
  })) {
    await query
    const times = await timesOf(21, () => {
      for (let run = 0; run < BATCH; run++)
        router.decide(statements.of(new Submission(query, driver.template.settings)))
    })
    yield {
      measure: `routing a warm statement, ${style}`,
      ...summary(times.map((time) => (time / BATCH) * 1000)),
      unit: 'µs',
      atMost: 1,
    }
  }

  let serial = 0
  const firstSight = async (columns: number, runs: number) => {
    const texts = Array.from({ length: runs }, () => ormText(columns, serial++))
    return timesOf(runs, (run) => sql.route(texts[run]))
  }
  await firstSight(30, 200)
  yield { measure: 'first sight of a 30-column query', ...summary(await firstSight(30, 500)), unit: 'ms', atMost: 0.5 }
  const perColumn = (columns: number) => async () => summary(await firstSight(columns, 5)).value / columns
  yield {
    measure: 'first sight, time for each column, 3,000 against 300',
    ...(await alternate(perColumn(3000), perColumn(300), 11)),
    atMost: 1.25,
  }
}

export async function* limits(): AsyncGenerator<Figure> {
  const cluster = await benchCluster()
  const hostile = [
    `select ${list(800_000, () => 'abc')}`,
    `select '${'x'.repeat(4_000_000)}'`,
    `insert into entries values ${list(400_000, () => "(1, 'a')")}`,
    `select ${'('.repeat(30_000)}1${')'.repeat(30_000)}`,
    `select ${list(49_000, () => '1', ',')}`,
  ]
  for (const parser of PARSERS) {
    const sql = resolver(cluster, { parser })
    await sql.route('select 1')
    const slowest = Math.max(...(await timesOf(hostile.length, (index) => sql.route(hostile[index]))))
    yield { measure: `slowest of 4 MB texts and 30,000 brackets, ${parser}`, value: slowest, unit: 'ms', atMost: 250 }
    if (parser !== 'pgsql-ast-parser') continue
    const longest = (run: number) =>
      `select ${run} from accounts where ${list(98, (index) => `a${index} = 1`, ' and ')}`
    yield {
      measure: `the longest statement that ${parser} is given`,
      ...summary(await timesOf(21, (run) => sql.route(longest(run)))),
      unit: 'ms',
      atMost: 50,
    }
  }

  const sql = resolver(cluster)
  await sql.route('table accounts')
  const heap = () => {
    gc()
    return process.memoryUsage().heapUsed / 2 ** 20
  }
  const before = heap()
  for (let serial = 0; serial < 200_000; serial++)
    await sql.route(`select name, lower(name) from accounts where id = ${serial}`)
  yield { measure: 'heap growth after 200,000 distinct statements', value: heap() - before, unit: 'MB', atMost: 32 }
}

export async function* catalog(): AsyncGenerator<Figure> {
  const cluster = await benchCluster()
  for (let batch = 0; batch < 100; batch++)
    await cluster.primary.admin.unsafe(list(1000, (index) => `create table t${batch}_${index} ()`, ';'))
  const sql = resolver(cluster)
  await sql.route('table accounts')
  const times = await timesOf(100, async (batch) => {
    if ((await sql.route(`table t${batch}_7`)).target !== 'replica') throw new Error('a table was not found')
  })
  yield { measure: 'looking up a new name among 100,000 tables', ...summary(times), unit: 'ms' }
}

export async function* startup(): AsyncGenerator<Figure> {
  const cluster = await benchCluster()
  const timeOf = (name: string, options: object) => {
    const script = `const start = performance.now()
      const { default: postgres } = await import('${name}')
      await postgres('${cluster.primary.url}', ${JSON.stringify(options)})\`select name from accounts where id = 1\`
      process.stdout.write(String(performance.now() - start))
      process.exit()`
    return Number(execFileSync(process.execPath, ['--input-type=module', '-e', script]))
  }
  const extra = []
  for (let round = 0; round < 21; round++) {
    extra.push(timeOf('postgres-resolver', { replicas: [cluster.replicas[0].url] }) - timeOf('postgres', {}))
  }
  yield { measure: 'import to first result, over the bare driver', ...summary(extra), unit: 'ms', atMost: 150 }
}
