import { beforeEach } from 'vitest'
import { resolveConfig } from '../../src/drivers/pg/adapter/config.js'
import { createQuery } from '../../src/drivers/pg/adapter/create-query.js'
import { enter } from '../../src/drivers/pg/caller.js'
import { createDriver } from '../../src/drivers/pg/driver.js'
import { portContract } from '../adapters/port-contract.js'
import { bare } from './support.js'

beforeEach(({ task, skip }) =>
  skip(task.name.endsWith('abandoned while it waits for it'), 'a query is written with its prelude, so it never waits'),
)

portContract((connectionString, { max, prepare }) => {
  const { endpoint } = resolveConfig({ connectionString, max }).model
  const notices = []
  const names = new Map<string, string>()
  const caller = {
    types: bare.types,
    binary: false,
    queryTimeout: 0,
    statements: new Map(),
    enter,
    onNotice: ({ message }) => void notices.push(message),
    onIdleLoss() {},
    onAnswer() {},
  }
  async function start(text, values) {
    if (prepare !== false && values?.length && !names.has(text)) names.set(text, `statement ${names.size}`)
    const { query, returned } = createQuery(caller, undefined, { text, name: names.get(text) }, values, undefined)
    const result = returned.then(({ rows }) => rows)
    result.catch(() => {})
    return { query, result }
  }
  return { driver: createDriver(endpoint.limits), endpoint, notices, start }
})
