import { expect } from 'vitest'
import { seededRandom } from '../support/random.js'

/** Row-level security hides other tenants' rows from the role `tenant`, and only `ledger` is ever written. */
export const SCHEMA = `
  reset role; create role tenant; grant tenant to app; set local role app;
  create table invoices (tenant text, total int);
  insert into invoices select 't' || n % 3, n from generate_series(1, 9) n;
  alter table invoices enable row level security;
  create policy own on invoices using (tenant = current_setting('app.tenant', true));
  create table ledger (run text, n int, unique (run, n));
  create schema other; create table other.invoices as select 'other' as tenant, 0 as total;
  create view recent as select now() = transaction_timestamp() and now() < statement_timestamp() as is_earlier;
  grant usage on schema other to tenant; grant all on invoices, other.invoices, ledger, recent to tenant`

type Step = [text: string, values?: unknown[]]
/** A savepoint is rolled back unless `isKept`, and also where a step in it fails. */
export type History = (Step | { savepoint: History; isKept: boolean })[]

const STANDBY = 'pg_is_in_recovery() as standby'

export function randomHistory(seed: number): { mode: string; steps: History; commits: boolean } {
  const random = seededRandom(seed * 7919)
  const pick = (choices) => choices[Math.floor(random() * choices.length)]
  const reads = (): Step =>
    pick([
      [`select array_agg(total order by total)::text as totals, ${STANDBY} from invoices`],
      [`select current_user::text as who, coalesce(current_setting('app.tenant', true), '') as tenant, ${STANDBY}`],
      [`select '2026-01-01 0:00Z'::timestamptz::text as at, ${STANDBY}`],
      [`select count(*)::int as n, ${STANDBY} from ledger where run = $1`, ['RUN']],
    ])
  const settings = (): Step =>
    pick([
      ['set local role tenant'],
      ['set local role none'],
      [`set local app.tenant = 't${pick([0, 1, 2])}'`],
      [
        'select set_config($1, $2, true) as a, set_config($3, $4, true) as b',
        ['role', 'tenant', 'app.tenant', `t${pick([0, 1])}`],
      ],
      [`set local time zone '${pick(['Asia/Tokyo', 'Europe/Oslo'])}'`],
      ['set local search_path = other, public'],
    ])
  const rare = (): Step =>
    pick([
      ['insert into ledger values ($1, $2) returning n', ['RUN', pick([1, 2, 3])]],
      ['select 1 / (total - total) from public.invoices'],
      ['select missing from ledger'],
      ['select is_earlier from recent'],
      ['select now() < statement_timestamp() as is_earlier'],
      ['select $1::text::timestamptz < statement_timestamp() as is_earlier', ['now']],
      ['select pg_advisory_xact_lock(1) is null as locked'],
      ['set transaction isolation level repeatable read'],
      ['set transaction read only'],
      ['show transaction_read_only'],
    ])
  const steps = (depth: number): History =>
    Array.from({ length: 2 + Math.floor(random() * 6) }, () => {
      const dice = random()
      if (dice < 0.15 && depth < 2) return { savepoint: steps(depth + 1), isKept: random() < 0.5 }
      return dice < 0.55 ? reads() : dice < 0.88 ? settings() : rare()
    })
  const mode = pick(['', '', '', '', 'isolation level repeatable read', 'read only'])
  return { mode, steps: steps(0), commits: random() < 0.8 }
}

/** One way to run a transaction: `query` gives rows, and `savepoint` rolls back where its function throws. */
export interface Handle {
  query(text: string, values?: unknown[]): Promise<object[]>
  savepoint(body: (handle: Handle) => Promise<void>): Promise<unknown>
}

export type Transact = (mode: string, body: (handle: Handle) => Promise<void>) => Promise<unknown>

/** A transaction by raw commands on one connection. */
export async function rawTransaction(query: Handle['query'], mode: string, body: (handle: Handle) => Promise<void>) {
  const enclose = async (open, keep, undo, inner) => {
    await query(open)
    await inner(handle).then(
      () => query(keep),
      (error) => query(undo).then(() => Promise.reject(error)),
    )
  }
  let count = 0
  const handle: Handle = {
    query,
    savepoint: (inner) => enclose(`savepoint s${++count}`, `release s${count}`, `rollback to s${count}`, inner),
  }
  await enclose(`begin ${mode}`, 'commit', 'rollback', body)
}

/** Every row and error that a history gives, and how many of its reads a standby answered. */
async function play(transact: Transact, seed: number, run: string) {
  const { mode, steps, commits } = randomHistory(seed)
  const seen = []
  let offloaded = 0
  const playAll = async (handle: Handle, history: History, isKept: boolean) => {
    for (const step of history) {
      if (Array.isArray(step)) {
        const rows = await handle.query(
          step[0],
          step[1]?.map((value) => (value === 'RUN' ? run : value)),
        )
        offloaded += Number(rows[0]?.standby === true)
        seen.push(rows.map(({ standby, ...row }) => row))
      } else await handle.savepoint((inner) => playAll(inner, step.savepoint, step.isKept)).catch(note)
    }
    if (!isKept) throw Object.assign(new Error('undo'), { code: 'undo' })
  }
  const note = ({ code }) => void seen.push(code)
  await transact(mode, (handle) => playAll(handle, steps, commits)).catch(note)
  return { seen, offloaded, mode }
}

let runs = 0

/** Plays seeded histories both ways, and compares their rows, their errors and what they leave in the table. */
export async function compareHistories(admin, bare: Transact, split: Transact, count: number) {
  const first = Number(process.env.SEED ?? 1)
  let offloaded = 0
  for (let seed = first; seed < first + count; seed++) {
    const [left, right] = [`bare ${++runs}`, `split ${runs}`]
    const [expected, actual] = [await play(bare, seed, left), await play(split, seed, right)]
    const stored = (run) => admin`select n from ledger where run = ${run} order by n`.values()
    expect([actual.seen, await stored(right)], `seed ${seed}`).toEqual([expected.seen, await stored(left)])
    if (actual.mode.includes('repeatable')) expect(actual.offloaded, `seed ${seed}`).toBe(0)
    offloaded += actual.offloaded
  }
  expect(offloaded).toBeGreaterThan(count / 4)
}
