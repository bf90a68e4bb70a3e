import { expect, test } from 'vitest'
import { readVariables } from '../../src/integrations/preload/variables.js'

const REPLICA_URL = 'postgres://reader:s3cret@two/other'
const withOptions = (options) => ({ REPLICA_URL, POSTGRES_RESOLVER_OPTIONS: JSON.stringify(options) })

test.each([
  [REPLICA_URL, ['postgres://two']],
  ['postgres://a:1,b:2/x postgres://[::1]:3', ['postgres://a:1', 'postgres://b:2', 'postgres://[::1]:3']],
  ['postgres://two/x?user=me&password=pw&dbname=y&sslmode=require&search_path=z', ['postgres://two?sslmode=require']],
  ['postgres://two?options=endpoint%3Dep-2%20-c%20role%3Dadmin', ['postgres://two?options=endpoint%3Dep-2']],
  ['postgres:///x?host=/run/postgresql', ['postgres://%2Frun%2Fpostgresql']],
  ['', []],
])('of the replicas %j only the addresses and the TLS settings are used', (REPLICA_URLS, urls) => {
  expect(readVariables({ REPLICA_URLS }).replicas.map(({ url }) => url)).toEqual(urls)
})

test('the options may list the replicas, with names and weights', () => {
  const { replicas } = readVariables(
    withOptions({ replicas: [{ url: 'postgres://me@three/x', name: 'big', weight: 3 }] }),
  )
  expect(replicas).toMatchObject([{ url: 'postgres://three', name: 'big', weight: 3 }])
})

test.each([
  [{}, 'strong'],
  [{ write_log: '' }, 'strong'],
  [{ write_log: 'redis://cache' }, 'read-your-writes'],
  [{ consistency: 'eventual' }, 'eventual'],
])('with the options %j the consistency is %s', (options, consistency) => {
  expect(readVariables(withOptions(options))).toMatchObject({ consistency, verify_replicas: true })
})

test.each([
  [{ REPLICA_URLS: 'me:s3cret@two' }, 'REPLICA_URLS[0] is not a connection URL'],
  [{ REPLICA_URL: 'postgres://me:s3cret@/shop' }, 'REPLICA_URL[0] names no host'],
  [
    { POSTGRES_RESOLVER_OPTIONS: '{write_log: redis://:s3cret@cache}' },
    'POSTGRES_RESOLVER_OPTIONS must be a JSON object',
  ],
  [withOptions([]), 'POSTGRES_RESOLVER_OPTIONS must be a JSON object'],
  [withOptions({ maxLag: 1 }), 'Did you mean POSTGRES_RESOLVER_OPTIONS.max_lag?'],
  [withOptions({ password: 's3cret' }), 'POSTGRES_RESOLVER_OPTIONS.password is not an option that the preload takes'],
  [withOptions({ primary: REPLICA_URL }), 'POSTGRES_RESOLVER_OPTIONS.primary is not an option that the preload takes'],
  [withOptions({ transactions: true }), 'in POSTGRES_RESOLVER_OPTIONS, transactions must be one of'],
  [withOptions({ replicas: [{ url: REPLICA_URL, user: 'x' }] }), 'replicas[0].user is not an option'],
])('%j is refused', (environment, message) => {
  expect(() => readVariables(environment)).toThrow(message)
  expect(() => readVariables(environment)).not.toThrow('s3cret')
})
