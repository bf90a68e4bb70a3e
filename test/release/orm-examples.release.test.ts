import { execFileSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { beforeAll, expect, test } from 'vitest'
import { BOOKS } from '../pg/libraries/library.js'
import { generatePrismaClient } from '../pg/prisma-client.js'
import { sharedCluster } from '../support/index.js'
import { startScript } from '../support/processes.js'

const cluster = sharedCluster({ replicas: 1, schema: BOOKS })
const examples = readdirSync('examples/pg').filter((name) => name.endsWith('.ts'))

beforeAll(async () => {
  generatePrismaClient()
  await cluster.replicas[0].pauseReplay()
})

test('the examples compile against the built declarations', () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2022 --types node'.split(
    ' ',
  )
  const files = examples.map((name) => `examples/pg/${name}`)
  expect(execFileSync('npx', ['--no-install', 'tsc', ...flags, ...files], { encoding: 'utf8' })).toBe('')
})

test.each(examples)('%s reads its own write, and exits by itself', async (name) => {
  const urls = { DATABASE_URL: cluster.primary.url, REPLICA_URL: cluster.replicas[0].url }
  const { stdout, stderr, code } = await startScript(`examples/pg/${name}`, urls).ended
  expect([code, stderr]).toEqual([0, ''])
  expect(JSON.parse(stdout).map(({ title }) => `${title.toLowerCase()}.ts`)).toContain(name)
})
