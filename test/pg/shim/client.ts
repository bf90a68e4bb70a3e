import { readFileSync } from 'node:fs'
import { parse } from 'pg-connection-string'
import { hosts } from '../../../src/client/host.js'
import { helperText, Statement } from './statement.js'

/** The syntax of postgres.js over a pool of pg, bare or ours. It decides nothing, and leaves errors as they are. */

function tagFor(client) {
  const sql = (strings, ...args) =>
    strings.raw
      ? Statement.tagged(client, strings, args)
      : new Statement(client, (values, before) => helperText(strings, values, before))
  const unsafe = (text, args = []) =>
    new Statement(client, (values) => {
      values.push(...args)
      return text
    })
  return Object.assign(sql, {
    unsafe,
    notify: (channel, payload) => sql`select pg_notify(${channel}, ${payload})`.execute(),
  })
}

function transactionsOf(owner) {
  const transaction = (...args) =>
    owner.transaction(...args.slice(0, -1), (client) => {
      const { afterCommit, afterRollback } = client
      const nested = transactionsOf(client)
      return args.at(-1)(
        Object.assign(tagFor(client), nested, {
          afterCommit,
          afterRollback,
          savepoint: (...all) => nested.transaction(all.at(-1)),
        }),
      )
    })
  return { transaction }
}

/** As a library does it on pg: raw statements on a client that is checked out. */
async function begin(pool, ...args) {
  const client = await reserve(pool)
  const enclose = async (opening, body, keep, undo) => {
    await client.unsafe(opening)
    try {
      const returned = body(Object.assign(client, { savepoint }))
      const result = await (Array.isArray(returned) ? Promise.all(returned) : returned)
      await client.unsafe(keep)
      return result
    } catch (error) {
      await client.unsafe(undo).catch(() => {})
      throw error
    }
  }
  const savepoint = (...all) => enclose('savepoint s', all.at(-1), 'release s', 'rollback to s; release s')
  return enclose(`begin ${args.length > 1 ? args[0] : ''}`, args.at(-1), 'commit', 'rollback').finally(client.release)
}

async function reserve(pool) {
  const client = await pool.connect()
  const ignore = () => {}
  client.on('error', ignore)
  return Object.assign(tagFor(client), { release: () => client.off('error', ignore).release() })
}

function clusterOf(pool) {
  const node = (view) => view && Object.create(view, { sql: { get: () => tagFor(view.sql) } })
  return Object.assign(Object.create(pool.cluster), {
    pick: (criterion) => node(pool.cluster.pick(criterion)),
    nodes: (criterion) => pool.cluster.nodes(criterion).map(node),
    waitFor: (...args) => pool.cluster.waitFor(...args).then(node),
  })
}

function clientFor(pool, listeners = []) {
  const sql = Object.assign(tagFor(pool), transactionsOf(pool), {
    with: pool.with,
    session: pool.session,
    token: pool.token,
    route: pool.route,
    reserve: () => reserve(pool),
    begin: (...args) => begin(pool, ...args),
    file: (path, args) => sql.unsafe(readFileSync(path, 'utf8'), args),
    batch: (statements) => pool.transaction(() => Promise.all(statements)),
    prepareStatement: async (text) => ({ execute: (values) => pool.query({ name: 'prepared', text, values }) }),
    largeObject: () => pool.query('select lo_create(0)').then(() => ({ close() {} })),
    async listen(channel, onPayload, onListen) {
      // On postgres.js a listener's connection comes on top of `max`.
      pool.options.max++
      const client = await pool.connect()
      listeners.push(client)
      client.on('error', () => {}).on('notification', ({ payload }) => onPayload(payload))
      await client.query(`listen ${client.escapeIdentifier(channel)}`)
      onListen?.()
      return { unlisten: () => client.query('unlisten *') }
    },
    async end({ timeout } = { timeout: undefined }) {
      for (const client of listeners.splice(0)) client.release(true)
      if (pool.ending) return
      const ended = pool.end()
      if (timeout === undefined) return ended
      await Promise.race([ended, new Promise((resolve) => setTimeout(resolve, timeout * 1000))])
      await Promise.all([
        ...pool._clients.map((client) => client.end()),
        hosts.get(pool)?.resolvers[0].lifecycle.end(0),
      ])
    },
  })
  if (!hosts.has(pool)) return sql
  hosts.set(sql, hosts.get(pool))
  return Object.defineProperties(sql, {
    primary: { get: () => clientFor(pool.primary, listeners) },
    replica: { get: () => clientFor(pool.replica, listeners) },
    cluster: { get: () => clusterOf(pool) },
  })
}

/** pg prefers a URL's user and password to the options of the same name, and postgres.js the options. */
function addressOf({ connectionString, ...options }) {
  if (!connectionString || !(options.user || options.password)) return { connectionString, ...options }
  return { ...parse(connectionString), ...options }
}

function optionsFor({ connection = {}, connect_timeout, idle_timeout, health, ...options }) {
  const { application_name, ...settings } = connection
  const check = health?.check && { check: (client, node) => health.check(tagFor(client), node) }
  return {
    ...addressOf(options),
    ...(health && { health: { ...health, ...check } }),
    application_name,
    options: Object.entries(settings)
      .map(([name, value]) => `-c ${name}=${String(value).replaceAll(' ', '\\ ')}`)
      .join(' '),
    connectionTimeoutMillis: connect_timeout && connect_timeout * 1000,
    idleTimeoutMillis: (idle_timeout ?? 0) * 1000,
  }
}

export const postgresOver =
  (pg) =>
  (first, second = {}) => {
    const options = optionsFor(typeof first === 'string' ? { connectionString: first, ...second } : (first ?? second))
    const pool = new pg.Pool(options).on('error', () => {})
    return clientFor(pool)
  }
