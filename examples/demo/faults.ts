import { setTimeout as pause } from 'node:timers/promises'
import type { ResolverSql } from 'postgres-resolver'
import { statusTable } from '../../src/integrations/cli/table.js'
import { USERS } from './tour.js'

export interface Step {
  title: string
  seconds: number
  run(): Promise<unknown>
}

const CALLERS = 4

const noCounts = () => ({ reads: 0, onReplicas: 0, failed: 0, stale: 0, writes: 0, interrupted: 0 })
type Counts = ReturnType<typeof noCounts>

function summaryOf({ reads, onReplicas, failed, stale, writes, interrupted }: Counts): string {
  const share = Math.floor((100 * onReplicas) / Math.max(reads, 1))
  const cutOff = interrupted > 0 ? `; ${interrupted} cut off in flight` : ''
  return `${reads} reads, ${failed} failed, ${stale} stale, ${share}% on replicas; ${writes} writes${cutOff}`
}

/**
 * Reads users at random while the steps happen. One call in twenty first changes its user, so the read that follows
 * would be stale on a replica that lags. A terminal gets a live table, a pipe plain lines.
 */
export async function underLoad(sql: ResolverSql, steps: Step[]): Promise<void> {
  const visits = new Map<number, number>()
  let counts = noCounts()
  let isRunning = true

  async function write(id: number): Promise<void> {
    const [user] = await sql`update users set visits = visits + 1 where id = ${id} returning visits`.catch(() => [])
    if (user) visits.set(id, Math.max(user.visits, visits.get(id) ?? 0))
    counts[user ? 'writes' : 'interrupted']++
  }
  async function read(id: number): Promise<void> {
    const known = visits.get(id) ?? 0
    const [user] = await sql`select visits, pg_is_in_recovery() as standby from users where id = ${id}`.catch(() => [])
    counts.reads++
    if (!user) counts.failed++
    else if (user.visits < known) counts.stale++
    if (user?.standby) counts.onReplicas++
  }
  const callers = Array.from({ length: CALLERS }, async () => {
    while (isRunning) {
      const id = 1 + Math.floor(Math.random() * USERS)
      if (Math.random() < 0.05) await write(id)
      await read(id)
      await pause(2)
    }
  })

  let drawn = 0
  const draw = (): void => {
    const lines = [...statusTable(sql.cluster.status()), summaryOf(counts)].map((line) =>
      `  ${line}`.slice(0, process.stdout.columns),
    )
    const erase = drawn > 0 ? `\x1b[${drawn}A\x1b[J` : ''
    process.stdout.write(`${erase}${lines.join('\n')}\n`)
    drawn = lines.length
  }
  for (const { title, seconds, run } of steps) {
    console.log(`\n${title}`)
    drawn = 0
    counts = noCounts()
    const redrawing = process.stdout.isTTY ? setInterval(draw, 100) : undefined
    await run()
    await pause(seconds * 1000)
    clearInterval(redrawing)
    draw()
  }
  isRunning = false
  await Promise.all(callers)
}
