import { codeOf, ignore } from '../../base/errors.js'
import type { Config } from '../../base/options/config.js'
import type { ClusterStatus } from '../../base/telemetry/events.js'
import { now, pause } from '../../base/time.js'
import type { ClusterView, Route } from '../../client/types.js'
import { readConfig as readPgConfig } from '../../drivers/pg/adapter/config.js'
import { createModule } from '../../drivers/pg/module.js'
import { connectWith } from '../../drivers/postgres-js/client/client.js'
import { readConfig } from '../../drivers/postgres-js/config.js'
import { PostgresJsDriver } from '../../drivers/postgres-js/driver.js'

/** What the command needs of a client, on either driver. */
export interface CommandClient {
  readonly cluster: Pick<ClusterView, 'ping' | 'status'>
  route(text: string): Promise<Route>
  end(): Promise<void>
}

/** postgres.js or node-postgres, behind the few calls that the command makes. */
export interface CommandDriver {
  /** Checks the options, and gives each node's address and login as a client would work them out. */
  resolveConfig(options: object): Config
  connect(options: object): CommandClient
}

const SILENT_LOGGER = { debug: ignore, info: ignore, warn: ignore, error: ignore }

const LOADERS = { postgres: loadPostgresJs, pg: loadPg }

/** The first of the drivers that is installed. Both are optional peers, so neither is imported before this call. */
export async function loadDriver(
  names: readonly (keyof typeof LOADERS)[] = ['postgres', 'pg'],
): Promise<CommandDriver> {
  for (const name of names) if (await isInstalled(name)) return LOADERS[name]()
  throw new Error('no driver is installed. Run this in a project that has the pg or the postgres package.')
}

function isInstalled(name: string): Promise<boolean> {
  return import(name).then(
    () => true,
    (error) => (codeOf(error) === 'ERR_MODULE_NOT_FOUND' ? false : Promise.reject(error)),
  )
}

async function loadPostgresJs(): Promise<CommandDriver> {
  const { default: postgres } = await import('postgres')
  const quiet = (options: object): object => ({ ...options, logger: SILENT_LOGGER, onnotice: ignore })
  return {
    resolveConfig: (options) =>
      new PostgresJsDriver(readConfig(postgres, quiet(options), undefined), () => undefined).config,
    connect(options) {
      const sql = connectWith(postgres, quiet(options), undefined)
      return { cluster: sql.cluster, route: (text) => sql.route(text), end: () => sql.end({ timeout: 0 }) }
    },
  }
}

async function loadPg(): Promise<CommandDriver> {
  const { default: pg } = await import('pg')
  const { Pool } = createModule(pg)
  const quiet = (options: object): object => ({ ...options, logger: SILENT_LOGGER })
  return {
    resolveConfig: (options) => readPgConfig(pg, quiet(options)),
    connect: (options) => new Pool(quiet(options)).on('error', ignore),
  }
}

export async function withClient<T>(
  driver: CommandDriver,
  options: object,
  use: (client: CommandClient) => Promise<T>,
): Promise<T> {
  const client = driver.connect(options)
  try {
    return await use(client)
  } finally {
    await client.end()
  }
}

const SETTLING_TIME = 3000

/** A new client takes a moment to see that each standby follows the primary, and this waits up to 3 s for that. */
export async function settledStatus({ cluster }: CommandClient): Promise<ClusterStatus> {
  const deadline = now() + SETTLING_TIME
  const isSettled = ({ healthy, nodes }: ClusterStatus): boolean =>
    nodes.some(({ alive }) => !alive) || (healthy && nodes.every(({ positions }) => positions))
  await cluster.ping()
  while (!isSettled(cluster.status()) && now() < deadline) await pause(50)
  return cluster.status()
}
