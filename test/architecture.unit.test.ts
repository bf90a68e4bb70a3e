import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'

/** A part may import only from those before it. */
const ORDER =
  'errors.ts time.ts driver options adapters statement routing selection wal topology telemetry cluster monitor catalog consistency scope router execution transaction api client sharding cli index.ts'.split(
    ' ',
  )

const sources = readdirSync('src', { recursive: true })
  .map(String)
  .filter((file) => file.endsWith('.ts'))
  .map((file) => ({ file, part: file.split(/[/\\]/)[0], text: readFileSync(join('src', file), 'utf8') }))

const filesWhere = (isWrong) => sources.filter(isWrong).map(({ file }) => file)

test('imports point one way', () => {
  const partsImportedBy = ({ file, text }) =>
    [...text.matchAll(/from '(\.[^']+)\.js'/g)].map(([, path]) => join(dirname(file), `${path}.ts`).split(/[/\\]/)[0])
  expect(filesWhere(({ part }) => !ORDER.includes(part))).toEqual([])
  expect(
    filesWhere((source) => partsImportedBy(source).some((part) => ORDER.indexOf(part) > ORDER.indexOf(source.part))),
  ).toEqual([])
})

test('statement/ and routing/ use no socket and no clock', () => {
  const isImpure = ({ text }) => /driver\/|time\.js|node:net|Date\.now|performance|setTimeout/.test(text)
  expect(filesWhere((source) => ['statement', 'routing'].includes(source.part) && isImpure(source))).toEqual([])
})

test('only driver/ knows which major version runs', () => {
  expect(filesWhere(({ part, text }) => part !== 'driver' && text.includes('dialect'))).toEqual([])
})
