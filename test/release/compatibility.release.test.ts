import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { ownCluster } from '../support/index.js'
import { run } from '../support/processes.js'
import { install, pack } from './tarball.js'

const SCHEMA = `
  create table items (id int);
  create table notes (id int primary key, body text);
  insert into notes values (1, 'first'), (2, 'second')`

/**
 * Lines that a later release corrects on purpose. Since 0.3.0 a new client sees what was committed before it was made,
 * so the program's three shards, which it opens after a write, no longer read from the paused replica.
 */
const CORRECTIONS = { 'a sharded token': JSON.stringify(Array(3).fill({ items: 1, standby: false })) }

const corrected = (output: string) =>
  output.replace(/^(.*?): .*$/gm, (line, name) => (name in CORRECTIONS ? `${name}: ${CORRECTIONS[name]}` : line))

test.each([
  ['0.1.0', ['postgres']],
  ['0.2.0', ['postgres']],
  ['0.2.0-on-pg', ['pg', '@types/pg']],
])('a program written for %s compiles and prints what it did then', async (release, driver) => {
  const stored = (extension: string) => readFileSync(`test/release/written-for-${release}.${extension}`, 'utf8')
  const root = mkdtempSync(join(tmpdir(), 'compatibility-'))
  onTestFinished(() => rmSync(root, { recursive: true, force: true }))
  const write = install(pack(root), root, [...driver, '@types/node', 'prom-client', '@opentelemetry/api'])
  const compilerOptions = { strict: true, module: 'nodenext', target: 'es2022', types: ['node'], skipLibCheck: true }
  const project = write('tsconfig.json', JSON.stringify({ compilerOptions, files: [write('main.ts', stored('ts'))] }))
  expect(await run(resolve('node_modules/.bin/tsc'), ['-p', project])).toMatchObject({ code: 0, stdout: '' })

  const { primary, replicas } = await ownCluster({ replicas: 1, schema: SCHEMA })
  await replicas[0].pauseReplay()
  const env = { PRIMARY: primary.url, REPLICA: replicas[0].url }
  const ran = await run(process.execPath, [join(root, 'main.js')], { env })
  expect(ran).toEqual({ code: 0, stdout: corrected(stored('txt')), stderr: '' })
})
