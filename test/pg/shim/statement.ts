import { from as copyFrom } from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import { currentFrame, runInFrame } from '../../../src/execution/scope/scope.js'

function rowsOf(result) {
  if (!Array.isArray(result))
    return Object.defineProperties(result.rows, {
      count: { value: result.rowCount },
      command: { value: result.command },
    })
  const withRows = result.filter(({ fields }) => fields.length > 0).map(rowsOf)
  return withRows.length === 1 ? withRows[0] : withRows
}

/** What `sql(value)` stands for: a name, a list after IN, assignments after SET, or the rows of an INSERT. */
export function helperText(value, values: unknown[], before = '') {
  const name = (text) => `"${text.replaceAll('"', '""')}"`
  const list = (items) => `(${items.map((item) => `$${values.push(item)}`)})`
  if (typeof value === 'string') return name(value)
  if (/\bin\s*$/i.test(before)) return list(value)
  if (/\bset\s*$/i.test(before)) return Object.keys(value).map((key) => `${name(key)} = $${values.push(value[key])}`)
  const rows = [value].flat()
  return `(${Object.keys(rows[0]).map(name)}) values ${rows.map((row) => list(Object.values(row)))}`
}

/** Starts when it is awaited, in the scope that it was made in. */
export class Statement {
  private readonly frame = currentFrame()
  private rowMode: 'array' | undefined
  private result: Promise<unknown> | undefined

  constructor(
    private readonly client,
    readonly write: (values: unknown[], before?: string) => string,
  ) {}

  static tagged(client, strings: readonly string[], args: unknown[]) {
    const part = (arg, values, before) =>
      arg instanceof Statement ? arg.write(values, before) : `$${values.push(arg)}`
    return new Statement(client, (values) =>
      strings.reduce((text, next, at) => text + part(args[at - 1], values, text) + next),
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
    this.result ??= this.send((text, values) => ({ text, values, rowMode: this.rowMode })).then(rowsOf)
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
    // The pool of bare pg takes no cursor.
    const held = this.client.idleCount !== undefined && !this.client.cluster ? await this.client.connect() : null
    const cursor = this.send((text, values) => new Cursor(text, values), held ?? this.client)
    try {
      for (let rows = await cursor.read(size); rows.length > 0; rows = await cursor.read(size)) yield rows
    } finally {
      await cursor.close()
      held?.release()
    }
  }

  private send(queryFor, client = this.client) {
    const values = []
    const query = queryFor(this.write(values), values)
    return runInFrame(this.frame ?? currentFrame(), () => client.query(query))
  }
}
