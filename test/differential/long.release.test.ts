import { execFile } from 'node:child_process'
import { resolve } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { promisify } from 'node:util'
import { describe } from 'vitest'
import postgres from '../../src/index.js'
import overPg from '../pg/shim/index.js'
import { differentialSuite, outcomeOf } from './compare.js'

/** The scenarios that have to outlast a default time-out of ten seconds or so. */
describe.each([
  ['postgres.js', postgres],
  ['pg', overPg],
])('on %s', (_, ours) => {
  const scenario = differentialSuite(ours)

  scenario('a suspended primary holds new connections for 13 s', [1, 1], async ({ open, primary, write, id }) => {
    primary.holdNew()
    const sql = open()
    const [written, listening] = await Promise.all([
      write(sql),
      sql.listen(id, () => {}),
      pause(13_000).then(primary.admit),
    ])
    return [written, Number('unlisten' in listening)]
  })

  for (const operation of ['write', 'read']) {
    scenario(`one ${operation} with a wrong password makes a handful of logins`, ['28P01', true], async (setting) => {
      const code = await outcomeOf(setting[operation](setting.open({ password: 'wrong' })))
      await pause(8000)
      const logins = setting.primary.accepted() + setting.replica.accepted()
      return [code, logins <= 7 || logins]
    })
  }

  // What would disturb the other scenarios runs in a process of its own.
  const stalls = ours === postgres ? ['postgres3', 'postgres'] : ['pg']
  for (const driver of stalls)
    scenario(
      `the process stands still for 11 s just after the first query (${driver})`,
      [1, 0],
      async ({ isOurs, primary, replica }) => {
        const clients =
          driver === 'pg' ? Array(2).fill(resolve('test/pg/shim/index.ts')) : [resolve('src/index.ts'), 'postgres']
        const env = {
          ...process.env,
          ...(driver !== 'pg' && { DRIVER_PACKAGE: driver }),
          CLIENT: clients[isOurs ? 0 : 1],
          URLS: isOurs ? `${primary.url} ${replica.url}` : primary.url,
        }
        const args = ['--import', 'tsx', '--import', './bench/choose-driver.mjs', 'test/differential/stalling.ts']
        return JSON.parse((await promisify(execFile)(process.execPath, args, { env, timeout: 90_000 })).stdout)
      },
    )
})
