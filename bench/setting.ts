import { type Cluster, type ClusterOptions, startCluster } from '../test/harness/cluster.js'
import type { Server } from '../test/harness/server.js'

export const ROWS = 10_000
export const anyId = () => 1 + Math.floor(Math.random() * ROWS)

/** A number of rounds or a duration, times the `--rounds` of the command line. */
export const scaled = (amount: number) => amount * Number(process.env.BENCH_ROUNDS ?? 1)

const SCHEMA = `
  create table accounts as select id, 'name ' || id as name, 0 as version from generate_series(1, ${ROWS}) id;
  alter table accounts add primary key (id);
  analyze accounts;`

const endings: (() => unknown)[] = []

export function atEnd(end: () => unknown) {
  endings.unshift(end)
}

export async function endAll() {
  for (const end of endings.splice(0)) await end()
}

export async function endingWhatOpens<T>(run: () => Promise<T>) {
  const before = endings.length
  const result = await run()
  for (const end of endings.splice(0, endings.length - before)) await end()
  return result
}

export async function benchCluster({ schema = '', ...options }: ClusterOptions = {}) {
  const cluster = await startCluster({
    replicas: 1,
    template: process.env.CLUSTER_TEMPLATE,
    schema: SCHEMA + schema,
    ...options,
  })
  atEnd(() => cluster.stop())
  return cluster
}

export const trusted = ({ port }: Pick<Server, 'port'>) => ({ port, url: `postgres://postgres@127.0.0.1:${port}/app` })

/** A cluster's addresses for a login with no password, where logging in is not what is measured. */
export const withoutPasswords = (cluster: Cluster) => ({
  primary: trusted(cluster.primary),
  replicas: cluster.replicas.map(trusted),
})
