import fc from 'fast-check'
import { expect, test, vi } from 'vitest'
import { Lexer } from '../../src/sql/lexer.js'
import { outlineOf } from '../../src/sql/outline.js'

const OPENING = `select ${'1, '.repeat(20)}`
const PIECES = [
  ...["'", '"', "E'", "\\'", '$$', '$a$', 'a$$', '$1', '--', '\n', '/*', '*/', ';', ' ', '1', 'x'],
  ...['/* route: primary */', '; set a = 1', '; begin', " set_config('a', 'b', false) ", ' into temp t '],
]

test('skipping through a long text finds what lexing all of it does', () => {
  const essentials = (text: string) => {
    const { kind, hint, isSingle, isAmbiguous, effects } = outlineOf(text)
    return { kind, hint, isSingle, isAmbiguous, effects }
  }
  const property = fc.property(fc.array(fc.constantFrom(...PIECES), { maxLength: 12 }), (pieces) => {
    const text = OPENING + pieces.join('')
    expect(essentials(' '.repeat(100_000) + text)).toEqual(essentials(text))
  })
  fc.assert(property, { seed: 1, numRuns: 150 })
})

test.each(['1', "'a'", "';'", '$1'])('a statement that no parser takes is not lexed: a list of %s', (item) => {
  const next = vi.spyOn(Lexer.prototype, 'next')
  const { isSingle } = outlineOf(`select * from t where id in (${`${item}, `.repeat(200_000)}0);`)
  const calls = next.mock.calls.length
  next.mockRestore()
  expect([isSingle, calls < 100]).toEqual([true, true])
})
