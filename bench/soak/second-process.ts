import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { nodePostgres, postgresJs } from './clients.js'

// Clients in one process see each other's writes without Redis, so the write log can only be tested from a second one.

type Setting = { isPg: boolean; primary: string; replicas: string[]; options: object }

const thisFile = fileURLToPath(import.meta.url)

/** A client in a child process, which runs the statements that it is sent. */
export function startSecondProcess(setting: Setting) {
  const child = fork(thisFile, [JSON.stringify(setting)])
  const exited = once(child, 'exit')
  const pending = new Map<number, (error?: object) => void>()
  let lastId = 0
  child.on('message', ({ id, error }) => {
    pending.get(id)(error)
    pending.delete(id)
  })
  return {
    query: (text: string, values: number[]) =>
      new Promise<void>((resolve, reject) => {
        pending.set(++lastId, (error) => (error ? reject(error) : resolve()))
        child.send({ id: lastId, text, values })
      }),
    /** Resolves once the child has ended its client and has exited by itself. */
    async close() {
      child.disconnect()
      await exited
    },
  }
}

if (process.argv[1] === thisFile) {
  const { isPg, primary, replicas, options }: Setting = JSON.parse(process.argv[2])
  const opening = (isPg ? nodePostgres : postgresJs)(primary, replicas, options)
  process.on('disconnect', async () => (await opening).end())
  process.on('message', async ({ id, text, values }) => {
    const error = await (await opening).query(text, values).then(
      () => undefined,
      ({ code, message, stack }) => ({ code, message, stack }),
    )
    process.send({ id, error })
  })
}
