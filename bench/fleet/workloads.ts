import { withReplicas } from 'drizzle-orm/pg-core'
import { forum } from '../mixes/forum.js'
import { below, type Mix } from '../mixes/mix.js'

const ROWS = 12_000
export const TABLES_PER_SCHEMA = 50

/** What a workload is opened on. `replica` is given only where the application splits by itself. */
export interface Clients {
  primary: unknown
  replica?: unknown
  query(client: unknown, text: string, values: unknown[]): Promise<Record<string, number>[]>
  drizzle(client: unknown): never
  /** This process's number, and how many there are. */
  index: number
  processes: number
}

export interface Workload {
  schema: string
  open(clients: Clients): { reader: unknown; writer: unknown }
  /** Uses every name once, where the warm-up would be too short to meet them all. */
  prime?(clients: Clients): Promise<void>
  operations: Mix<never>['operations']
}

/** Each process writes only rows of its own, so that it can tell exactly whether a read of one is stale. */
function pointReads(
  writeShare: number,
  rows: number,
  tableOf: (random: () => number) => string,
): Omit<Workload, 'schema'> {
  return {
    open: (clients) => ({ reader: { ...clients, client: clients.replica ?? clients.primary }, writer: clients }),
    operations: {
      read: [
        1 - writeShare,
        ({ reader: { query, client }, random, read }) => {
          const [table, id] = [tableOf(random), below(random, rows)]
          const text = `select id, name, version, inet_server_port() as port from ${table} where id = $1`
          return read(query(client, text, [id]), ([row]) => [[[`${table} ${id}`], row.version]])
        },
      ],
      write: [
        writeShare,
        async ({ writer: { query, primary, index, processes }, random, wrote }) => {
          const [table, id] = [tableOf(random), below(random, Math.floor(rows / processes)) * processes + index]
          await query(primary, `update ${table} set version = version + 1 where id = $1`, [id])
          wrote(`${table} ${id}`)
        },
      ],
    },
  }
}

const ACCOUNTS = `
  create table accounts as select id, 'name ' || id as name, 0 as version from generate_series(0, ${ROWS - 1}) id;
  alter table accounts add primary key (id);
  analyze accounts`

export const WORKLOADS: Record<string, Workload> = {
  'writes-20': { schema: ACCOUNTS, ...pointReads(0.2, ROWS, () => 'accounts') },
  'writes-5': { schema: ACCOUNTS, ...pointReads(0.05, ROWS, () => 'accounts') },
  forum: {
    ...forum,
    open({ primary, replica, drizzle }) {
      const db = replica ? withReplicas(drizzle(primary), [drizzle(replica)]) : drizzle(primary)
      return { reader: db, writer: db }
    },
  },
  /** The schema is the first tenant's. A name without a schema may mean any tenant's table. */
  tenant: {
    schema: Array.from(
      { length: TABLES_PER_SCHEMA },
      (_, n) => `create table t${n} (id serial primary key, name text, version int default 0);
        insert into t${n} (id) select generate_series(0, 99);`,
    ).join('\n'),
    async prime({ query, primary }) {
      for (let n = 0; n < TABLES_PER_SCHEMA; n++) {
        await query(primary, `update t${n} set name = 'primed' where id = $1`, [0])
        await query(primary, `select from t${n} where id = $1`, [1])
      }
    },
    ...pointReads(0.2, 100, (random) => `t${below(random, TABLES_PER_SCHEMA)}`),
  },
}
