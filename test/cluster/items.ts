import { until } from '../support/index.js'

export const insert = async (sql) => (await sql`insert into items default values returning id`)[0].id

export const write = async (sql) =>
  (await sql`insert into items default values returning inet_server_port() as port`)[0].port

export const find = async (sql, id) =>
  (await sql`select count(*) = 1 as found, inet_server_port() as port from items where id = ${id}`)[0]

export const atOnce = <T>(count: number, read: () => Promise<T>) => Promise.all(Array.from({ length: count }, read))

/** Has the pool open as many connections, and gives the ports that they lead to. */
export async function openConnections(sql, count: number) {
  const rows = await atOnce(count, () => sql`select pg_sleep(0.03), inet_server_port() as port`)
  return new Set(rows.map(([{ port }]) => port))
}

export const untilReaching = (sql, ...servers) =>
  until(async () => {
    const ports = await openConnections(sql, 6)
    return servers.every(({ port }) => ports.has(port))
  })

/** Writes, and then reads four times at once. Gives every answer. */
export async function writeAndRead(sql, rounds: number, reader = sql) {
  const answers = []
  for (let round = 0; round < rounds; round++) {
    const id = await insert(sql)
    answers.push(...(await atOnce(4, () => find(reader, id))))
  }
  return answers
}

export const staleIn = (answers) => answers.filter(({ found }) => !found)

export const shareOf = (answers, ...servers) =>
  answers.filter(({ port }) => servers.some((server) => server.port === port)).length / answers.length

export async function resumeAll(cluster) {
  await Promise.all(cluster.replicas.map((replica) => replica.resumeReplay()))
  await cluster.caughtUp()
}

/** The warnings and errors in a recording logger that have this text. */
export const warningsIn = ({ lines }, text: string): string[] =>
  lines.filter(({ level, message }) => level !== 'info' && message.includes(text)).map(({ message }) => message)
