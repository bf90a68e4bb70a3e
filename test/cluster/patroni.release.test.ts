import { randomUUID } from 'node:crypto'
import { setTimeout as pause } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { hasProgram } from '../harness/programs.js'
import onPg from '../pg/shim/index.js'
import { closing, isOnReplica, portOf, postgres, recordingLogger, until } from '../support/index.js'
import { warningsIn } from './items.js'
import { startPatroni } from './patroni.js'

const SCHEMA = `create table orders (id text primary key);
  create table countries (code text primary key); insert into countries values ('nl');`

/** An application that writes and reads back, and reads a table that nobody writes. It is never restarted. */
function startApplication(name: string, open, nodes) {
  const logger = recordingLogger()
  const sql = closing(open({ ...nodes, max: 4, onnotice: () => {}, logger }))
  const seen = { writes: 0, reads: 0, failedWrites: 0, slowestRead: 0, missed: [], failedReads: [] }
  let isRunning = true
  async function writeAndReadBack() {
    const id = randomUUID()
    await sql`insert into orders values (${id})`
    if ((await sql`select id from orders where id = ${id}`).length === 0) seen.missed.push(id)
    seen.writes++
  }
  async function readUnwritten() {
    const start = performance.now()
    expect(await sql`select code from countries`).toHaveLength(1)
    seen.slowestRead = Math.max(seen.slowestRead, Math.round(performance.now() - start))
    seen.reads++
  }
  async function repeat(operation, onError) {
    while (isRunning)
      await operation()
        .catch(onError)
        .then(() => pause(50))
  }
  const loops = [
    repeat(writeAndReadBack, () => seen.failedWrites++),
    repeat(writeAndReadBack, () => seen.failedWrites++),
    repeat(readUnwritten, (error) => seen.failedReads.push(error.message)),
  ]
  const stop = async () => {
    isRunning = false
    await Promise.all(loops)
  }
  onTestFinished(stop)
  return { name, sql, seen, logger, stop }
}

test.runIf(['patroni', 'etcd', 'haproxy'].every(hasProgram))(
  'applications come through a switchover, a killed leader, a killed agent and the rejoins',
  async () => {
    const { members, leader, whole, writerUrl, readerUrl } = await startPatroni(SCHEMA)
    const layouts = {
      members: { nodes: members.map(({ name, url }) => ({ name, url })) },
      HAProxy: { primary: writerUrl, replicas: [readerUrl] },
    }
    const applications = Object.entries({ 'postgres.js': postgres, pg: onPg }).flatMap(([driver, open]) =>
      Object.entries(layouts).map(([layout, nodes]) => startApplication(`${driver}, ${layout}`, open, nodes)),
    )

    async function expectRecovery(after: string) {
      const current = await whole()
      for (const { name, sql, seen } of applications) {
        const goal = seen.writes + 5
        const recover = async () => {
          await until(async () => (await portOf(sql.primary)) === current.port, 30)
          await until(async () => seen.writes >= goal && sql.cluster.status().healthy && (await isOnReplica(sql)), 30)
        }
        await recover().catch((cause) => {
          throw new Error(`${name} did not recover after ${after}: ${JSON.stringify(sql.cluster.status())}`, { cause })
        })
        expect(seen.failedReads, `${name}, ${after}`).toEqual([])
      }
      return current
    }

    const first = await expectRecovery('the start')
    const candidate = members.find((member) => member !== first).name
    const body = JSON.stringify({ leader: first.name, candidate })
    await fetch(`http://127.0.0.1:${first.apiPort}/switchover`, { method: 'POST', body })
    const second = await expectRecovery('a switchover')
    expect(second.name).toBe(candidate)

    await second.killAgent()
    await second.killServer()
    // Patroni takes its ttl to promote. A read that merely waited for that would not count as a failed one.
    await until(() => applications.every(({ sql }) => sql.cluster.status().hasPrimary === false))
    const goals = applications.map(({ seen }) => seen.reads + 10)
    await until(() => applications.every(({ seen }, index) => seen.reads >= goals[index]))
    expect(await Promise.all(members.map((member) => member.is('primary')))).not.toContain(true)
    await leader()
    second.startAgent()
    const third = await expectRecovery('a killed leader')

    await third.killAgent()
    await leader()
    const direct = applications.filter(({ name }) => name.endsWith('members'))
    await until(() => direct.every(({ sql }) => sql.cluster.status().splitBrain))
    third.startAgent()
    const fourth = await expectRecovery('a killed agent')

    await Promise.all(applications.map(({ stop }) => stop()))
    // Asynchronous replication loses writes at a promotion. Missing a row is a stale read only if the row has survived.
    const stored = new Set((await fourth.query('select id from orders')).map(({ id }) => id))
    for (const { name, seen } of applications)
      expect([seen.missed.filter((id) => stored.has(id)), seen.failedReads], name).toEqual([[], []])
    for (const { logger } of direct) expect(warningsIn(logger, 'may have been lost')).not.toEqual([])
    console.table(applications.map(({ name, seen: { missed, failedReads, ...counts } }) => ({ name, ...counts })))
  },
)
