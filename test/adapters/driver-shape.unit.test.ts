import { expect, test } from 'vitest'
import { classesOf } from '../../src/drivers/postgres-js/installation.js'

test('a driver whose queries have another shape is refused by name', () => {
  expect(() => classesOf(() => ({ strings: [], args: [] }))).toThrow(/not supported: its queries lack tagged, handler/)
})
