import bare from 'postgres'
import { readConfig } from '../../src/drivers/postgres-js/config.js'
import { PostgresJsDriver } from '../../src/drivers/postgres-js/driver.js'
import type { Started } from './port-contract.js'

/** The adapter alone, with no router behind it. */
export function openAdapter(url: string, options = {}) {
  const notices = []
  const onnotice = ({ message }) => notices.push(message)
  const driver = new PostgresJsDriver(readConfig(bare, url, { onnotice, ...options }), () => undefined)

  /** `use` makes one query, and returns what its caller would await. */
  const startWith = (use: (sql) => unknown) =>
    new Promise<Started>((resolve) => {
      const sql = driver.createHandle({ capture() {}, submit: (query) => resolve({ query, result }) })
      const result = Promise.resolve(use(sql))
      result.catch(() => {})
    })

  const start = (text: string, values = []) => startWith((sql) => sql.unsafe(text, values, { prepare: true }))
  return { driver, endpoint: driver.config.nodes[0].endpoint, notices, start, startWith }
}
