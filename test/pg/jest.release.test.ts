import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { ITEMS, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
const { resolve } = createRequire(import.meta.url)

/** Jest fails a run in which a module is loaded after a file's tests, and names each handle that is left open. */
function runJest(module: string, options: object, statement: string) {
  const rootDir = mkdtempSync(join(tmpdir(), 'jest-'))
  onTestFinished(() => rmSync(rootDir, { recursive: true }))
  const source = `
    const { Pool } = require(${JSON.stringify(resolve(module))})
    test('runs one statement', async () => {
      const pool = new Pool(${JSON.stringify({ connectionString: cluster.primary.url, ...options })})
      expect((await pool.query(${JSON.stringify(statement)})).rowCount).toBe(1)
      await pool.end()
    })`
  writeFileSync(join(rootDir, 'one.test.js'), source)
  const args = [resolve('jest/bin/jest'), '--detectOpenHandles', '--config', JSON.stringify({ rootDir, transform: {} })]
  const { status, stderr } = spawnSync(process.execPath, args, { cwd: rootDir, encoding: 'utf8', timeout: 120_000 })
  return {
    status,
    complaint: status ? stderr : /.*(torn down|open handle|Cannot log after|Warning)[\s\S]*/.exec(stderr)?.[0],
  }
}

test.each(['insert into items default values', 'select count(*) from items'])(
  'Jest exits as it does on pg after a file that ends its pool: %s',
  (statement) => {
    const outcomes = [
      runJest('pg', {}, statement),
      runJest('../../dist/cjs/pg/index.js', { replicas: [cluster.replicas[0].url] }, statement),
    ]
    expect(outcomes).toEqual(Array(2).fill({ status: 0, complaint: undefined }))
  },
)
