import { fork } from 'node:child_process'
import { once } from 'node:events'
import { afterAll, beforeAll } from 'vitest'

/** A child process with a client of its own. The methods are those of fleet-member.ts. */
function startMember(driver: string) {
  const child = fork('test/consistency/fleet-member.ts', {
    execArgv: ['--import', 'tsx'],
    env: { ...process.env, NODE_OPTIONS: '' },
  })
  const calls = new Map()
  let lastId = 0
  child.on('message', ({ id, result, error }) => {
    const { resolve, reject } = calls.get(id)
    calls.delete(id)
    if (error) reject(new Error(error))
    else resolve(result)
  })
  const call = (method: string, ...args) =>
    new Promise((resolve, reject) => {
      calls.set(++lastId, { resolve, reject })
      child.send({ id: lastId, method, args })
    })
  return {
    open: (options) => call('open', driver, options),
    run: (text: string, ...values) => call('run', text, values),
    inTransaction: (text: string, ...values) => call('inTransaction', text, values),
    status: () => call('status'),
    warnings: () => call('warnings'),
    stop: async () => void (child.kill() && (await once(child, 'exit'))),
  }
}

/** One process for each of the drivers named, for a whole file. */
export function sharedFleet(...drivers: ('postgres' | 'pg')[]) {
  const members: ReturnType<typeof startMember>[] = []
  beforeAll(() => void members.push(...drivers.map(startMember)))
  afterAll(() => Promise.all(members.map((member) => member.stop())))
  return members
}
