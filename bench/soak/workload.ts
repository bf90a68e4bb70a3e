import { setTimeout as pause } from 'node:timers/promises'

const CALLERS = 6

export const schemaOf = (table: string) =>
  `create table ${table} (caller int, serial int); create index on ${table} (caller, serial);`

const ROLLED_BACK = new Error('rolled back on purpose')

/** What a write may fail with while a primary is being lost. Any other error, and any failed read, is a finding. */
const EXPECTED = /^(OUTCOME_UNKNOWN|CONNECTION_CLOSED|CONNECTION_DESTROYED|ECONNRESET|EPIPE|57P0[12]|08P01)$/
/** node-postgres has no code for a connection that broke. */
const EXPECTED_WORDS = /^Connection terminated|is not queryable/

/** Mixed reads, writes and transactions. Each write is a numbered row, so that its fate can be checked at the end. */
export function startWorkload({ resolver: sql, query, transactions }, table: string, random: () => number, elsewhere?) {
  const counts = { reads: 0, onReplicas: 0, writes: 0, interrupted: 0, stale: 0 }
  const findings: string[] = []
  /** For each caller: the latest acknowledged serial, and the serials whose outcome is unknown. */
  const callers = Array.from({ length: CALLERS }, () => ({ next: 1, acknowledged: 0, unknown: new Set<number>() }))
  let isRunning = true

  const insert = (caller: number, serial: number, run = query) =>
    run(`insert into ${table} values ($1, $2)`, [caller, serial])
  const undo = (caller: number) => insert(caller, -1).then(() => Promise.reject(ROLLED_BACK))
  const writers = [
    (caller, serial) => insert(caller, serial),
    (caller, serial) => sql.with({ timeout: 60 }, () => insert(caller, serial)),
    (caller, serial) =>
      sql.transaction(async () => {
        await insert(caller, serial)
        await sql.transaction(() => undo(caller)).catch((error) => error === ROLLED_BACK || Promise.reject(error))
      }),
    ...transactions.map((hold) => (caller, serial) => hold((run) => insert(caller, serial, run))),
  ]

  /** Resolves to the row's serial if the write was acknowledged. */
  async function attempt(caller: number, writer) {
    const state = callers[caller]
    const serial = state.next++
    try {
      await writer(caller, serial)
      counts.writes++
      return serial
    } catch (error) {
      state.unknown.add(serial)
      counts.interrupted++
      if (!EXPECTED.test(error.code) && !EXPECTED_WORDS.test(error.message))
        findings.push(`a write failed: ${error.stack}`)
    }
  }

  async function write(caller: number) {
    const serial = await attempt(caller, writers[Math.floor(random() * writers.length)])
    if (serial) callers[caller].acknowledged = serial
    return serial
  }

  async function readWhatAnotherProcessWrote(caller: number) {
    const serial = await attempt(caller, (_, serial) => insert(caller, serial, elsewhere.query))
    if (serial) await read(caller, serial)
  }

  async function read(caller: number, serial = callers[caller].acknowledged) {
    const text = `select count(*)::int as found, pg_is_in_recovery() as standby from ${table} where caller = $1 and serial = $2`
    try {
      const [{ found, standby }] = await query(text, [caller, serial])
      counts.reads++
      counts.onReplicas += Number(standby)
      if (serial > 0 && found === 0) findings.push(`stale read number ${++counts.stale}: row ${caller}/${serial}`)
    } catch (error) {
      findings.push(`a read failed: ${error.stack}`)
    }
  }

  async function step(caller: number) {
    const choice = random()
    if (choice < 0.1) return write(caller)
    if (choice < 0.2 && elsewhere) return readWhatAnotherProcessWrote(caller)
    if (choice < 0.8) return read(Math.floor(random() * CALLERS))
    if (choice < 0.9) return sql.session(() => write(caller).then((serial) => serial && read(caller)))
    const serial = callers[caller].acknowledged
    return sql.session({ after: await sql.token() }, () => read(caller, serial))
  }

  const running = callers.map(async (_, caller) => {
    while (isRunning && findings.length < 100) await step(caller).then(() => pause(1))
  })

  async function stop() {
    isRunning = false
    const unsettled = pause(30_000, 'a promise was left unsettled', { ref: false })
    const finding = await Promise.race([Promise.all(running).then(() => null), unsettled])
    if (finding) findings.push(finding)
  }

  async function checkRows(admin) {
    for (const [caller, { next, unknown }] of callers.entries()) {
      const wrong = await admin`
        select serial, count(caller)::int as copies
        from generate_series(1, ${next - 1}::int) serial full join (select * from ${admin(table)} where caller = ${caller}) rows using (serial)
        group by serial having count(caller) <> 1 or serial < 1`
      for (const { serial, copies } of wrong) {
        if (copies > 0 || !unknown.has(serial)) findings.push(`row ${caller}/${serial} is there ${copies} times`)
      }
    }
  }

  return { counts, findings, stop, checkRows }
}
