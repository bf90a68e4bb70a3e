import fc from 'fast-check'
import { expect, test } from 'vitest'
import { newestIn } from '../../src/consistency/footprint/table-writes.js'
import { MAX_KEYS, MAX_TABLES, WriteIndex } from '../../src/consistency/footprint/write-index.js'

const keysOf = (record: Record<string, unknown[]>) =>
  Object.entries(record).map(([column, values]) => ({
    column,
    values: values.length === 1 ? String(values[0]) : new Set(values.map(String)),
  }))

const change = (table: string, keys = {}) => ({ table, keys: keysOf(keys), floors: new Map(), changed: null })

const tickFor = (index, table: string, keys = {}) =>
  Math.max(
    index.everything?.tick ?? 0,
    ...index.groupsOf(table).map((group) => newestIn(group, keysOf(keys))?.tick ?? 0),
  )

test('a read never gets an earlier write than the newest that meets it', () => {
  const values = fc.array(fc.nat(2), { maxLength: 2 })
  const keys = fc.dictionary(fc.constantFrom(...'abcdefg'), values)
  const step = fc.record({ table: fc.constantFrom('x', 'y'), keys, provenTick: fc.option(fc.nat(60), { freq: 2 }) })
  const meet = (left, right) =>
    Object.keys(left).every(
      (column) => !(column in right) || left[column].some((value) => right[column].includes(value)),
    )

  const property = fc.property(fc.array(step, { maxLength: 120, size: 'max' }), keys, (steps, read) => {
    const index = new WriteIndex()
    for (const [at, { table, keys, provenTick }] of steps.entries()) {
      index.add({ tick: at + 1 }, [change(table, keys)])
      if (provenTick !== null) index.release(provenTick)
    }
    const newest = steps.findLastIndex(({ table, keys }) => table === 'x' && meet(keys, read)) + 1
    expect(tickFor(index, 'x', read)).toBeGreaterThanOrEqual(newest)
  })
  fc.assert(property, { seed: 14, numRuns: 300 })
})

test('a read is held against all the columns of a write, whether they have one value or several', () => {
  const index = new WriteIndex()
  index.add({ tick: 1 }, [change('x', { a: [1], b: [1, 2] })])
  index.add({ tick: 2 }, [change('x', { b: [3], a: [1, 2] })])
  const reads = [
    { a: [1], b: [2] },
    { a: [1, 3], b: [1, 4, 5] },
    { a: [2], b: [1] },
    { a: [2, 3], b: [3, 4] },
  ]
  expect(reads.map((keys) => tickFor(index, 'x', keys))).toEqual([1, 1, 0, 2])
  expect(index.groupsOf('x')).toHaveLength(1)
})

test('old keys widen to their table, and old tables to everything', () => {
  const index = new WriteIndex()
  let tick = 0
  index.add({ tick: ++tick }, [change('old', { id: [1] })])
  while (tick < MAX_KEYS) index.add({ tick: ++tick }, [change('busy', { id: [tick] })])
  expect([tickFor(index, 'old', { id: [2] }), tickFor(index, 'busy', { id: [7] })]).toEqual([0, 7])

  while (tick <= 2 * MAX_KEYS) index.add({ tick: ++tick }, [change('busy', { id: [tick] })])
  expect([tickFor(index, 'old', { id: [2] }), tickFor(index, 'other')]).toEqual([1, 0])
  expect(index.groupsOf('busy').length).toBeLessThanOrEqual(3)

  for (let table = 0; table < 2 * MAX_KEYS + MAX_TABLES; table++) index.add({ tick: ++tick }, [change(`t${table}`)])
  expect(tickFor(index, 'other')).toBeGreaterThan(2 * MAX_KEYS)
})
