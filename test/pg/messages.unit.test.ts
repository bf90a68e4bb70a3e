import fc from 'fast-check'
import pg from 'pg'
import { expect, onTestFinished, test, vi } from 'vitest'
import { messagesOf } from '../../src/drivers/pg/adapter/messages.js'

function writtenByPg(config) {
  const chunks = []
  const stream = { writable: true, write: (chunk) => chunks.push(chunk) }
  new pg.Query(config).submit(new pg.Connection({ stream }))
  return Buffer.concat(chunks)
}

const anyText = fc.oneof(
  fc.string({ unit: 'binary-ascii', maxLength: 70, size: 'max' }),
  fc.string({ unit: 'binary', maxLength: 300, size: 'max' }),
  fc.constantFrom('\ud800', 'a\udc00', '\x7f', '\x80', 'é'.repeat(70_000)),
)
const anyValue = fc.oneof(anyText, fc.constant(null), fc.uint8Array().map(Buffer.from))

test('the messages are those that pg writes, byte for byte', () => {
  const configs = fc.record({
    text: anyText.filter(Boolean),
    values: fc.array(anyValue, { minLength: 1 }),
    binary: fc.constantFrom(undefined, false, true),
    types: fc.constantFrom(undefined, [], pg.types),
  })
  const isSame = (config) => messagesOf(new pg.Query(config)).equals(writtenByPg(config))
  fc.assert(fc.property(configs, isSame), { seed: 1, numRuns: 500 })
  expect(isSame({ text: 'select', values: Array(65_535).fill('1') })).toBe(true)
})

test.each([
  { name: 'named' },
  { portal: 'named' },
  { rows: 10 },
  { types: [23] },
  { text: '' },
  { text: 1 },
  { values: [] },
  { values: 'a' },
  { values: [undefined] },
  { values: Array(65_536).fill('1') },
])('pg is left to write query %#', (unusual) => {
  expect(messagesOf(new pg.Query({ text: 'select $1', values: ['1'], ...unusual }))).toBeNull()
})

test("a wrapper around pg's own submit is not passed over", () => {
  const wrapper = vi.spyOn(pg.Query.prototype, 'submit')
  onTestFinished(() => wrapper.mockRestore())
  expect(messagesOf(new pg.Query('select $1', ['1']))).toBeNull()
})
