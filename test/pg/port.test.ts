import { readConfig } from '../../src/drivers/pg/adapter/config.js'
import { startQuery } from '../../src/drivers/pg/adapter/create-query.js'
import { portContract } from '../adapters/port-contract.js'
import { bare } from './support.js'

portContract((connectionString, { max, prepare }) => {
  const { endpoint } = readConfig(bare, { connectionString, max }).model
  const notices = []
  const names = new Map<string, string>()
  const caller = {
    driver: bare,
    types: bare.types,
    binary: false,
    queryTimeout: 0,
    statements: new Map(),
    onNotice: ({ message }) => void notices.push(message),
    onAnswer() {},
  }
  async function start(text, values) {
    if (prepare !== false && values?.length && !names.has(text)) names.set(text, `statement ${names.size}`)
    const made = []
    const returned = startQuery(caller, undefined, [{ text, name: names.get(text) }, values], (query) =>
      made.push(query),
    )
    const result = returned.then(({ rows }) => rows)
    result.catch(() => {})
    return { query: made[0], result }
  }
  return { endpoint, notices, start }
})
