import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { join } from 'node:path'
import { barChart, lagChart } from './charts.js'
import type { Row } from './rows.js'

const PAGE = 'docs/benchmarks.md'

/** By suite: a file in docs/charts, and how it is drawn. */
const CHARTS = {
  mixes: ['lag', lagChart],
  reads: ['overhead', (points) => barChart('Point reads, as a share of the bare driver', points)],
}

const versionOf = (name: string) => JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')).version

function machine(dataFolder: string) {
  const server = readFileSync(join(dataFolder, 'PG_VERSION'), 'utf8').trim()
  return `${cpus().length} cores of ${cpus()[0].model}, Node ${process.versions.node}, PostgreSQL ${server}, postgres.js ${versionOf('postgres3')} and ${versionOf('postgres')}, pg ${versionOf('pg')}, Drizzle ${versionOf('drizzle-orm')}.`
}

function tableOf(rows: Row[]) {
  const columns = [...new Set(rows.flatMap(({ cells }) => Object.keys(cells)))]
  const lines = [
    columns,
    columns.map(() => '---'),
    ...rows.map(({ cells }) => columns.map((name) => cells[name] ?? '')),
  ]
  return lines.map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

/** Replaces what stands between one suite's markers, and leaves the rest of the page alone. */
export function writeReport(suite: string, rows: Row[], dataFolder: string) {
  const blocks = { machine: machine(dataFolder) }
  for (const name of new Set(rows.map(({ table = suite }) => table)))
    blocks[name] = tableOf(rows.filter(({ table = suite }) => table === name))
  const fill = (block: string, name: string) =>
    name in blocks ? `<!-- ${name} -->\n${blocks[name]}\n<!-- end -->` : block
  writeFileSync(PAGE, readFileSync(PAGE, 'utf8').replace(/<!-- ([\w -]+) -->\n.*?<!-- end -->/gs, fill))

  if (!(suite in CHARTS)) return
  const [file, draw] = CHARTS[suite]
  mkdirSync('docs/charts', { recursive: true })
  writeFileSync(`docs/charts/${file}.svg`, draw(rows.flatMap(({ point }) => point ?? [])))
}
