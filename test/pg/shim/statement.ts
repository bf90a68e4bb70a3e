import { from as copyFrom } from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import { isConnectionLoss } from '../../../src/base/driver/faults.js'
import { currentFrame, runInFrame } from '../../../src/execution/scope/scope.js'

/** The shared suites know a lost connection by the code that postgres.js gives it. */
export function withCode(error) {
  if (isConnectionLoss(error)) error.code ??= 'CONNECTION_CLOSED'
  else if (error?.message?.startsWith('Cannot use a pool after')) error.code = 'CONNECTION_ENDED'
  if (error?.name === 'error') error.name = 'PostgresError'
  throw error
}

function rowsOf(result) {
  if (!Array.isArray(result))
    return Object.defineProperties(result.rows, {
      count: { value: result.rowCount },
      command: { value: result.command },
    })
  const withRows = result.filter(({ fields }) => fields.length > 0).map(rowsOf)
  return withRows.length === 1 ? withRows[0] : withRows
}

/** Starts when it is awaited, in the scope that it was made in. */
export class Statement {
  private readonly frame = currentFrame()
  private rowMode: 'array' | undefined
  private result: Promise<unknown> | undefined

  constructor(
    private readonly client,
    readonly write: (values: unknown[]) => string,
  ) {}

  static tagged(client, strings: readonly string[], args: unknown[]) {
    const part = (arg, values) => (arg instanceof Statement ? arg.write(values) : `$${values.push(arg)}`)
    return new Statement(client, (values) =>
      strings.reduce((text, next, at) => text + part(args[at - 1], values) + next),
    )
  }

  simple() {
    return this
  }

  values() {
    this.rowMode = 'array'
    return this
  }

  execute() {
    this.result ??= this.send((text, values) => ({ text, values, rowMode: this.rowMode })).then(rowsOf, withCode)
    return this
  }

  // biome-ignore lint/suspicious/noThenProperty: a query of postgres.js is one
  then(...handlers) {
    return this.execute().result.then(...handlers)
  }

  catch(handler) {
    return this.then(undefined, handler)
  }

  finally(handler) {
    return this.then().finally(handler)
  }

  cursor(...args) {
    const pages = this.pages(typeof args[0] === 'number' ? args[0] : 1)
    if (typeof args.at(-1) !== 'function') return pages
    return (async () => {
      for await (const rows of pages) await args.at(-1)(rows)
    })()
  }

  writable() {
    return this.send((text) => copyFrom(text))
  }

  forEach(onRow) {
    return this.cursor(100, (rows) => rows.forEach(onRow))
  }

  private async *pages(size: number) {
    const cursor = this.send((text, values) => new Cursor(text, values))
    const read = () => cursor.read(size).catch(withCode)
    try {
      for (let rows = await read(); rows.length > 0; rows = await read()) yield rows
    } finally {
      await cursor.close()
    }
  }

  private send(queryFor) {
    const values = []
    const query = queryFor(this.write(values), values)
    return runInFrame(this.frame ?? currentFrame(), () => this.client.query(query))
  }
}
