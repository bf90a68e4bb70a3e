import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'

const words = (list: string) => list.split(' ')

/** A part may import only from those before it. */
const CORE = words(
  'errors.ts process-wide.ts layout.ts time.ts driver options statement routing selection wal topology telemetry cluster monitor catalog router footprint consistency scope dispatch execution lease transaction lazy resolver.ts api',
)
const ORDER = [...CORE, ...words('adapters client pg http sharding cli index.ts')]

const partOf = (file: string) => file.split(/[/\\]/)[0]

const sources = readdirSync('src', { recursive: true })
  .map(String)
  .filter((file) => /\.[cm]?ts$/.test(file))
  .map((file) => {
    const text = readFileSync(join('src', file), 'utf8')
    const imports = [...text.matchAll(/(?:from |import\()'([^']+)'/g)].map(([, path]) => path)
    const files = imports.filter((path) => path.startsWith('.'))
    return {
      file,
      text,
      part: partOf(file),
      packages: imports.filter((path) => !files.includes(path)),
      files: files.map((path) => join(dirname(file), path.replace(/\.js$/, '.ts'))),
    }
  })

const filesWhere = (isWrong) => sources.filter(isWrong).map(({ file }) => file)

test('imports point one way', () => {
  expect(filesWhere(({ part }) => !ORDER.includes(part))).toEqual([])
  expect(
    filesWhere(({ part, files }) => files.some((file) => ORDER.indexOf(partOf(file)) > ORDER.indexOf(part))),
  ).toEqual([])
})

test('no files import each other in a circle, not even for types', () => {
  const lint = () => execFileSync('node_modules/.bin/biome', ['lint', '--only=suspicious/noImportCycles', 'src'])
  expect(lint).not.toThrow()
})

test('the core imports no driver and no adapter', () => {
  const knowsDriver = ({ packages, files }) =>
    packages.some((name) => /^(postgres|pg)($|[-/])/.test(name)) || files.some((file) => partOf(file) === 'adapters')
  expect(filesWhere((source) => CORE.includes(source.part) && knowsDriver(source))).toEqual([])
})

test('statement/, routing/ and selection/ use no socket and no clock', () => {
  const isImpure = ({ text }) => /driver\/|time\.js|node:net|Date\.now|performance|setTimeout/.test(text)
  const PURE = words('statement routing selection')
  expect(filesWhere((source) => PURE.includes(source.part) && isImpure(source))).toEqual([])
})

test('only the adapters know which major version runs', () => {
  expect(filesWhere(({ part, text }) => part !== 'adapters' && /\/dialect\.js|\.major\b/.test(text))).toEqual([])
})
