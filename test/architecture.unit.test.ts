import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'

const words = (list: string) => list.split(' ').filter(Boolean)

/** What each folder of src/ may import. docs/architecture.md says what each is for. */
const ALLOWED_EDGES = {
  sql: '',
  base: 'sql',
  cluster: 'base',
  routing: 'base sql cluster',
  consistency: 'base sql cluster routing',
  session: 'base sql routing consistency',
  execution: 'base sql cluster routing consistency session',
  client: 'base cluster routing consistency session execution',
  drivers: 'base sql cluster consistency execution client',
  integrations: 'base sql cluster routing consistency execution client drivers index.ts',
  'index.ts': 'base cluster consistency execution client drivers',
}

const folderOf = (file: string) => file.split(/[/\\]/)[0]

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
      folder: folderOf(file),
      packages: imports.filter((path) => !files.includes(path)),
      files: files.map((path) => join(dirname(file), path.replace(/\.js$/, '.ts'))),
    }
  })

const filesWhere = (isWrong) => sources.filter(isWrong).map(({ file }) => file)

test('the folders import each other only along the allowed edges', () => {
  const isAllowed = (from: string, to: string) => from === to || words(ALLOWED_EDGES[from] ?? '').includes(to)
  const forbidden = sources.flatMap(({ file, folder, files }) =>
    files.filter((other) => !isAllowed(folder, folderOf(other))).map((other) => `${file} -> ${other}`),
  )
  expect(forbidden).toEqual([])
  expect(filesWhere(({ folder }) => !(folder in ALLOWED_EDGES))).toEqual([])
})

test('no files import each other in a circle, not even for types', () => {
  const lint = () => execFileSync('node_modules/.bin/biome', ['lint', '--only=suspicious/noImportCycles', 'src'])
  expect(lint).not.toThrow()
})

test('the core imports no driver', () => {
  const isCore = (folder: string) => !words('drivers integrations index.ts').includes(folder)
  const isDriver = (name: string) => /^(postgres|pg)($|[-/])/.test(name)
  expect(filesWhere(({ folder, packages }) => isCore(folder) && packages.some(isDriver))).toEqual([])
})

test('neither driver imports the other', () => {
  const driverOf = (file: string) => /^drivers[/\\]([^/\\]+)[/\\]/.exec(file)?.[1]
  const crosses = ({ file, files }) =>
    driverOf(file) && files.some((other) => (driverOf(other) ?? driverOf(file)) !== driverOf(file))
  expect(filesWhere(crosses)).toEqual([])
})

test('parsing, the routing rules, server selection and the retry decision use no socket and no clock', () => {
  const PURE = /^(sql|routing[/\\](verdict|objects)|execution[/\\](selection|decide))/
  const isImpure = (text: string) => /driver\/port|time\.js|node:net|Date\.now|performance|setTimeout/.test(text)
  expect(filesWhere(({ file, text }) => PURE.test(file) && isImpure(text))).toEqual([])
})

test('only the postgres.js driver knows which of its major versions runs', () => {
  expect(filesWhere(({ folder, text }) => folder !== 'drivers' && /\/dialect\.js/.test(text))).toEqual([])
})
