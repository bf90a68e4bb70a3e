import { execFile } from 'node:child_process'
import { resolve } from 'node:path'
import { promisify } from 'node:util'
import type { Scenario } from './compare.js'

/** What would disturb the other scenarios runs in a process of its own. */
export function processScenarios(scenario: Scenario) {
  scenario('stands still for 11 s just after the first query', [1, 0], async ({ isOurs, primary, replica }) => {
    const env = {
      ...process.env,
      CLIENT: isOurs ? resolve('src/index.ts') : 'postgres',
      URLS: isOurs ? `${primary.url} ${replica.url}` : primary.url,
    }
    const args = ['--import', 'tsx', '--import', './bench/choose-driver.mjs', 'test/differential/stalling.ts']
    return JSON.parse((await promisify(execFile)(process.execPath, args, { env, timeout: 90_000 })).stdout)
  })
}
