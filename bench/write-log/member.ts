import { setTimeout as pause } from 'node:timers/promises'
import pg from '../../src/drivers/pg/index.js'
import postgres from '../../src/index.js'

// One process of the fleet. It works at a steady rate, and reports each operation to main.ts.

export interface Job {
  driver: string
  options: { primary: string; replicas: string[]; write_log?: string; consistency?: 'strong' }
  /** This process writes only the rows whose id leaves this remainder, so that it knows their counts. */
  index: number
  processes: number
  rate: number
  writeShare: number
  /** Rows below `hotRows` are written, and the rest of `rows` never are. */
  hotRows: number
  rows: number
}

/** Times are milliseconds on the machine's monotonic clock, which all processes share. */
export interface Operation {
  kind: 'write' | 'related' | 'unrelated'
  id: number
  count: number
  standby: boolean
  startedAt: number
  endedAt: number
}

const RELATED_SHARE = 0.2
const READ = 'select count, pg_is_in_recovery() as standby from counters where id = $1'
const WRITE = 'update counters set count = count + 1 where id = $1 returning count'

const clock = () => Number(process.hrtime.bigint()) / 1e6
const below = (limit: number) => Math.floor(Math.random() * limit)
const message = () => new Promise((resolve) => process.once('message', resolve))

process.send?.('loaded')
const job = (await message()) as Job
const sql = job.driver === 'pg' ? null : postgres(job.options)
const pool = sql ? null : new pg.Pool(job.options)
const run = async (text: string, id: number) =>
  (sql ? await sql.unsafe(text, [id], { prepare: true }) : (await pool?.query(text, [id]))?.rows)?.[0]

let operations: Operation[] = []
let errors = 0

async function operate() {
  const { writeShare, hotRows, rows, processes, index } = job
  const kind = Math.random() < writeShare ? 'write' : Math.random() < RELATED_SHARE ? 'related' : 'unrelated'
  const ids = {
    write: below(Math.floor(hotRows / processes)) * processes + index,
    related: below(hotRows),
    unrelated: hotRows + below(rows - hotRows),
  }
  const [id, startedAt] = [ids[kind], clock()]
  const { count, standby = false } = await run(kind === 'write' ? WRITE : READ, id)
  operations.push({ kind, id, count, standby, startedAt, endedAt: clock() })
}

async function work() {
  for (let due = clock(); ; due += (-Math.log(1 - Math.random()) * 1000) / job.rate) {
    if (due > clock()) await pause(due - clock())
    operate().catch(() => errors++)
  }
}

await operate()
process.on('disconnect', () => process.exit())
// Each message asks for the operations since the last one.
process.on('message', () => {
  process.send?.({ operations, errors })
  operations = []
  errors = 0
})
process.send?.('ready')
await work()
