import bare from 'postgres'
import { afterEach, expect, test, vi } from 'vitest'
import { replicaUrlsFrom } from '../../src/base/options/environment.js'
import { readConfig } from '../../src/drivers/postgres-js/config.js'
import postgres from '../../src/index.js'

const PRIMARY = 'postgres://me:s3cret@one.test:6000/shop'

test.each([
  [{ replicas: [undefined] }, 'replicas[0] has no address. Is its environment variable set?'],
  [{ replicas: [PRIMARY, ' '] }, 'replicas[1] has no address'],
  [{ replicas: [{ url: undefined, port: 5433 }] }, 'replicas[0] has no address'],
  [{ replicas: [{ name: 'a' }] }, 'replicas[0] has no address'],
  [{ replicas: { url: PRIMARY } }, 'replicas must be an array of nodes, or a string of URLs'],
  [{ replicas: 'two.test' }, 'replicas[0] is not a connection URL'],
  [{ write_log: PRIMARY }, 'write_log must be a redis:// or rediss:// URL'],
  [{ write_log: { host: 'cache.test' } }, 'or a client of the redis or ioredis package'],
  [{ transactions: 'replica' }, "transactions must be one of 'primary', 'split'"],
  [{ replicas: [`${PRIMARY},postgres://three.test/shop`] }, 'replicas[0] holds several URLs'],
  [{ replicas: [`postgres://two.test; postgresql://three.test`] }, 'replicas[0] holds several URLs'],
  [{ replicas: ['two.test:5432'] }, 'replicas[0] is not a connection URL'],
  [{ replicas: ['postgres://me:12/s3cret@two.test/shop'] }, 'percent-encode'],
  [{ replicas: [{ url: PRIMARY, weight: 0 }] }, 'replicas[0].weight must be a number above 0'],
  [{ replicas: [{ url: PRIMARY, wieght: 2 }] }, 'Did you mean replicas[0].weight?'],
  [
    {
      replicas: [
        { url: PRIMARY, name: 'a' },
        { url: PRIMARY, name: 'a' },
      ],
    },
    'two nodes have the name "a"',
  ],
  [{ primary: [] }, 'primary must not be an empty array'],
  [{ primary: '' }, 'primary has no address'],
  [{ replica: [PRIMARY] }, 'replica is not an option. Did you mean replicas?'],
  [{ maxLag: 1 }, 'Did you mean max_lag?'],
  [{ readReplicas: [] }, 'Did you mean replicas?'],
  [{ max_lag: '10' }, 'max_lag must be a number of seconds'],
  [{ max_wait: Number.NaN }, 'max_wait must be a number of seconds'],
  [{ retries: 1.5 }, 'retries must be a whole number'],
  [{ balancer: 'roundrobin' }, "balancer must be one of 'round-robin'"],
  [{ health: { intervall: 1 } }, 'not intervall'],
  [{ health: { timeout: 0 } }, 'health.timeout must be a number of seconds, above 0'],
  [{ primary_tables: [1] }, 'primary_tables[0] must be a name or a regular expression'],
  [{ logger: {} }, 'logger must be an object with debug'],
])('%j is refused', (options, message) => {
  const refusal = { code: 'INVALID_OPTIONS', message: expect.stringContaining(message) }
  expect(() => postgres(PRIMARY, options)).toThrow(expect.objectContaining(refusal))
  expect(() => postgres(PRIMARY, options)).not.toThrow('s3cret')
})

test.each([
  [
    'postgresql://two.test',
    { host: ['two.test'], port: [5432], user: 'me', pass: 's3cret', database: 'shop', ssl: 'require', max: 3 },
  ],
  [
    ' postgres://you:a%2Fb%40c@two.test:7000/other\r\n',
    { port: [7000], user: 'you', pass: 'a/b@c', database: 'other' },
  ],
  ['postgres://you:100%@#:x@two.test', { host: ['two.test'], pass: '100%@#:x' }],
  ['postgres://[::1]:7000', { host: ['::1'], port: [7000] }],
  [
    { host: '::1', port: 7000 },
    { host: ['::1'], port: [7000] },
  ],
  ['postgres:///shop?host=/cloudsql/a:b:c', { path: '/cloudsql/a:b:c/.s.PGSQL.5432' }],
  ['postgres://two.test/other#note', { database: 'other' }],
  ['postgres://two.test?sslmode=disable', { ssl: false }],
  ['postgres:///shop?host=/run/postgresql', { path: '/run/postgresql/.s.PGSQL.5432' }],
  [
    { url: 'postgres://two.test', max: 7, password: 'own', ssl: false },
    { max: 7, user: 'me', pass: 'own', ssl: false },
  ],
  [
    'postgres://two.test?search_path=b',
    { connection: { search_path: 'b', TimeZone: 'UTC' }, target_session_attrs: undefined },
  ],
])('the replica %j gets its settings', (replica, expected) => {
  const url = `${PRIMARY}?sslmode=require&search_path=a&target_session_attrs=read-write`
  const { nodes } = readConfig(bare, url, { replicas: [replica], max: 3, connection: { TimeZone: 'UTC' } })
  expect(nodes[1].settings).toMatchObject(expected)
  expect(nodes[0].settings).toMatchObject({ host: ['one.test'], port: [6000], connection: { search_path: 'a' } })
})

test("a client's options can be given to a new client, as with the driver", () => {
  const { options } = postgres({ ...postgres(PRIMARY, { max: 2 }).options, idle_timeout: 5 })
  expect(options).toMatchObject({ host: ['one.test'], port: [6000], pass: 's3cret', max: 2, idle_timeout: 5 })
})

test('each host of a URL has its own port, or the default', () => {
  const portsOf = (replica) =>
    readConfig(bare, PRIMARY, { replicas: [replica] })
      .nodes.slice(1)
      .flatMap(({ settings }) => settings.port)
  expect([portsOf('postgres://a.test:7000,b.test'), portsOf('postgres://a.test,b.test?port=1,2')]).toEqual([
    [7000, 5432],
    [1, 2],
  ])
})

afterEach(() => vi.unstubAllEnvs())

const hostsOf = ({ nodes }) => nodes.flatMap(({ settings }) => settings.host)

test.each([
  [undefined, []],
  [' ,\n', []],
  ['postgres://a.test', ['a.test']],
  ['postgres://a.test,postgresql://b.test,', ['a.test', 'b.test']],
  [' postgres://a.test/shop ,\n postgres://me:x,y@b.test\tpostgres://c.test\n', ['a.test', 'b.test', 'c.test']],
  ['postgres://a.test,b.test/shop', ['a.test', 'b.test']],
])('replicas takes the variable %j as it is', (replicas, hosts) => {
  const config = readConfig(bare, PRIMARY, { replicas })
  expect([hostsOf(config), config.monitored]).toEqual([['one.test', ...hosts], hosts.length > 0])
})

test('REPLICA_URL is read where REPLICA_URLS is unset or empty', () => {
  const REPLICA_URL = 'postgres://b.test'
  expect(replicaUrlsFrom({ REPLICA_URLS: 'postgres://a.test', REPLICA_URL })).toEqual(['postgres://a.test'])
  expect(replicaUrlsFrom({ REPLICA_URLS: ' ', REPLICA_URL })).toEqual([REPLICA_URL])
  expect(replicaUrlsFrom({})).toEqual([])
})

test('write_log takes a URL or a client, and an empty variable means none', () => {
  const client = { sendCommand() {} }
  const logOf = (write_log) => readConfig(bare, PRIMARY, { write_log }).policy.write_log
  expect([undefined, '', ' rediss://:pw@cache.test\n'].map(logOf)).toEqual([
    undefined,
    undefined,
    'rediss://:pw@cache.test',
  ])
  expect(logOf(client)).toBe(client)
})

const recorder = () => ({ debug() {}, info() {}, warn: vi.fn(), error() {} })

test('POSTGRES_RESOLVER_DISABLED leaves the configured primary and nothing else', () => {
  vi.stubEnv('POSTGRES_RESOLVER_DISABLED', '1')
  const options = { replicas: ['not a URL'], nodes: () => [], write_log: 'redis://cache.test', fallback: false }
  const config = readConfig(bare, PRIMARY, options)
  expect(hostsOf(config)).toEqual(['one.test'])
  expect(config).toMatchObject({ monitored: false, discover: null, policy: { write_log: undefined, fallback: true } })
})

test('POSTGRES_RESOLVER_DISABLED offloads nothing where the primary has to be found', () => {
  vi.stubEnv('POSTGRES_RESOLVER_DISABLED', '1')
  const logger = recorder()
  const config = readConfig(bare, { nodes: [PRIMARY, 'postgres://two.test'], logger }, undefined)
  expect(config).toMatchObject({ monitored: true, policy: { offload: 0 } })
  expect(logger.warn.mock.calls).toEqual([[expect.anything(), expect.stringContaining('no primary is configured')]])
})

test.each([
  [{ health: { interval: 1000, timeout: 2000 } }, ['health.interval', 'health.timeout']],
  [{ max_wait: 20, max_lag: 5000, failover_timeout: 10_000 }, ['max_wait', 'max_lag', 'failover_timeout']],
  [{ max_wait: 5, max_lag: 3600, failover_timeout: 120, health: { interval: 60 } }, []],
  [{ max_lag: Number.POSITIVE_INFINITY }, []],
])('%j gets one warning for each time that looks like milliseconds', (options, names) => {
  const logger = recorder()
  for (const _ of [1, 2]) readConfig(bare, PRIMARY, { ...options, logger })
  expect(logger.warn.mock.calls.map(([, message]) => message.split(' ')[1])).toEqual(names)
})
