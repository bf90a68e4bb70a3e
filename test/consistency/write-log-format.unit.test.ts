import { expect, test } from 'vitest'
import { CLIENT_START } from '../../src/consistency/session.js'
import { Checkpoints } from '../../src/consistency/shared-log/checkpoints.js'
import { hashTables, logKeyOf, marksOf, newestRelated, parseField } from '../../src/consistency/shared-log/format.js'

const rows = (table: string, keys: Record<string, string | Set<string>> = {}) => ({
  table,
  keys: Object.entries(keys).map(([column, values]) => ({ column, values })),
})
const writeOf = (...changes) => marksOf({ unknown: null, mayRunDdl: false, changes })
const manyValues = (count: number) => new Set(Array.from({ length: count }, (_, value) => `${value}`))

// Processes of other releases share the log, so no expected value in this test may ever change.
test('version 1 names', () => {
  expect(logKeyOf('7586012345678901234', 'app')).toBe('postgres-resolver:log:v1:c4e7d4938d0435e6256edbf8')
  expect(writeOf(rows('users', { 'integer id': '42', 'text email': 'ann@example.com' }))).toEqual([
    ['any', ''],
    ['t4cf6', 'FdeBjghDvsIrpK2S'],
    ['k1b319', ''],
    ['k1a1b2', ''],
  ])
  expect(marksOf({ unknown: 'a rule', mayRunDdl: false, changes: [] })).toEqual([
    ['all', ''],
    ['any', ''],
  ])
})

test.each([
  ['the same key', rows('t', { id: '1' }), rows('t', { id: '1' }), true],
  ['another key', rows('t', { id: '1' }), rows('t', { id: '2' }), false],
  ['another table', rows('t'), rows('u'), false],
  ['another column', rows('t', { id: '1' }), rows('t', { owner: '2' }), true],
  ['one of two shared columns apart', rows('t', { id: '1', owner: '2' }), rows('t', { id: '1', owner: '3' }), false],
  ['a read of all rows', rows('t', { id: '1' }), rows('t'), true],
  ['a write to all rows', rows('t'), rows('t', { id: '1' }), true],
  ['lists that overlap', rows('t', { id: manyValues(5) }), rows('t', { id: new Set(['4', '9']) }), true],
  ['a write with too many keys', rows('t', { id: manyValues(129) }), rows('t', { id: '999' }), true],
  ['a read with too many keys', rows('t', { id: '999' }), rows('t', { id: manyValues(129) }), true],
])('with %s, the read waits: %#', (_, written, read, waits) => {
  const marks = writeOf(written)
  const entriesIn = (field: string) =>
    marks.filter((mark) => mark[0] === field).map(([, label]) => ({ label, stamp: 7 }))
  expect(newestRelated(hashTables([read])[0], entriesIn)).toBe(waits ? 7 : 0)
})

test('a write to very many tables counts for all, and one with very many statements for its tables', () => {
  expect(writeOf(...[...manyValues(129)].map((table) => rows(table)))).toContainEqual(['all', ''])
  expect(writeOf(...[...manyValues(129)].map((id) => rows('t', { id })))).toEqual(writeOf(rows('t')))
})

test('a field is parsed only if the script could have written it', () => {
  const clock = 1_797_724_800_000_000
  expect(parseField(`abcdefgh:${clock} :${clock + 5}:id-1`, clock)).toEqual([
    { label: 'abcdefgh', stamp: clock },
    { label: '', stamp: clock + 5 },
  ])
  for (const text of ['', 'x', ':1', `abc:${clock}`, `:${clock + 4e6}`, `:${clock} `])
    expect(parseField(text, clock)).toBeNull()
})

test('a stamp is never dated too early, and old checkpoints thin out in proportion to their age', () => {
  const checkpoints = new Checkpoints(0)
  const last = 100_000
  for (let tick = 2; tick <= last; tick++) checkpoints.add(tick * 100, { tick, at: tick, writer: null })
  expect([checkpoints.timeOf(0), checkpoints.timeOf(1e12).tick]).toEqual([CLIENT_START, last])
  for (let tick = 2; tick <= last; tick += 997) {
    const lateness = checkpoints.timeOf(tick * 100).tick - tick
    expect(lateness >= 0 && lateness <= (last - tick) / 4).toBe(true)
  }
})
