import { expect, test } from 'vitest'
import { dialectOf } from '../../src/drivers/postgres-js/dialect.js'

test('a driver whose queries have another shape is refused by name', () => {
  expect(() => dialectOf(() => ({ strings: [], args: [] }))).toThrow(/not supported: its queries lack tagged, handler/)
})
