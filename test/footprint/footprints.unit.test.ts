import { expect, test } from 'vitest'
import { hasFailed, NOTHING, statementsOf } from '../../src/consistency/footprint/footprint.js'
import { Footprints } from '../../src/consistency/footprint/footprints.js'
import { unpackValues } from '../../src/consistency/footprint/sent-values.js'
import { Statement } from '../../src/routing/statement-cache.js'

const footprints = new Footprints(true)

function footprintOf(text: string, values: unknown[] = [], outcome = {}) {
  const bound = () => [{ text, valueAt: (position: number) => values[position - 1] }]
  const query = { parameters: { bound, returned: () => null } }
  return footprints.ofWrite(new Statement(text), query, { failed: false, rowCount: 1, ...outcome })
}

test('only copies of short values are kept', () => {
  const values = [
    '7',
    'x'.repeat(1_000_000),
    ['1', null],
    `{${'1,'.repeat(200)}1}`,
    `{"a": "${'x'.repeat(300)}"}`,
    null,
  ]
  const footprint = footprintOf('insert into t values ($1, $2, $3, $4, $5, $6)', values)
  const [{ text, values: packed }] = statementsOf(footprint)
  const kept = values.map((_, at) => unpackValues(text, packed).valueAt(at + 1, 'text'))
  expect(kept).toEqual([values[0], undefined, values[2], values[3], undefined, null])
  expect(footprint.size).toBeLessThan(2000)
})

test("a transaction's footprint stays within a megabyte, whatever it sends", () => {
  const statements = [
    (n) => footprintOf('insert into t values ($1)', [String(n).padEnd(200)]),
    (n) => footprintOf(`insert into t values ('${String(n).padEnd(15_000)}')`),
    (n) => footprintOf(`insert into t values ('${String(n).padEnd(20_000)}')`),
  ]
  const reasons = statements.map((statement) => {
    let all = NOTHING
    for (let n = 0; n < 3000; n++) {
      all = footprints.union(all, statement(n))
      if (all.size > 2 ** 20) expect.fail(`${all.size} bytes`)
    }
    return all.unknown
  })
  expect(reasons).toEqual([null, 'a very long transaction', 'a statement that is too large'])
})

test('a write that failed is coordination, and one that lost its connection is not', () => {
  const [failed, lost] = [{ failed: true }, { failed: true, isLost: true }].map((outcome) =>
    footprintOf('insert into t values ($1)', ['1'], outcome),
  )
  expect([hasFailed(failed), failed.unknown]).toEqual([true, null])
  expect([lost.coordination, lost.unknown]).toEqual([null, null])
  expect([...statementsOf(lost)]).toMatchObject([{ values: '["1"]', rowCount: 'unanswered' }])
})

test.each([
  ['insert into a values (1); insert into b values (1)', false],
  ['begin; insert into a values (1); commit', false],
  ['insert into a values (1); truncate b', true],
  ['insert into a values (1); call p()', true],
  ['lock a', false],
])('may %s have run DDL?', (text, mayRunDdl) => {
  expect(footprintOf(text).mayRunDdl).toBe(mayRunDdl)
})
