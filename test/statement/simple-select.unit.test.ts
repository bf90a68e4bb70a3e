import fc from 'fast-check'
import { expect, test } from 'vitest'
import { loadParser } from '../../src/sql/parsers.js'
import { simpleSelectOf } from '../../src/sql/simple-select.js'

test.each([
  'select 1',
  'select * from items where id = $1',
  'SELECT "a"."id", a.n::text FROM shop."Items" AS a WHERE a.n >= 2 AND s <> \'from x\' ORDER BY 1 LIMIT $2;',
])('%s needs no parser', async (text) => {
  expect(simpleSelectOf(text)).toEqual((await loadParser('auto')).parse(text))
})

test("whatever it accepts, PostgreSQL's grammar reads alike or refuses", async () => {
  const parser = await loadParser('auto')
  const piece = fc.constantFrom(
    ...[
      'a',
      '"B"',
      '1',
      '*',
      ', b',
      '.c',
      'as',
      'as d',
      'from',
      'from t',
      'from s.t',
      'from user',
      'only',
      'where a',
      '= $1',
      '<-> a',
    ],
    ...[
      'is distinct',
      'union',
      'table u',
      'select',
      'for update',
      'into',
      'join u on a',
      '(1)',
      ';',
      'limit 1',
      "like 'a'",
      'order by a',
    ],
  )
  let compared = 0
  const property = fc.property(fc.array(piece, { maxLength: 5 }), (pieces) => {
    const text = `select ${pieces.join(' ')}`
    const simple = simpleSelectOf(text)
    const parsed = simple && parser.parse(text)
    compared += Number(parsed !== null)
    if (parsed) expect(simple, text).toEqual(parsed)
  })
  fc.assert(property, { seed: 1, numRuns: 10_000 })
  expect(compared).toBeGreaterThan(500)
})
