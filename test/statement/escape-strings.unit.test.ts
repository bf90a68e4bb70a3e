import { expect, test } from 'vitest'
import { outlineOf } from '../../src/sql/outline.js'

test.each([
  String.raw`select 'it\'s', pg_try_advisory_lock(1) -- '`,
  String.raw`select 'a\'', pg_try_advisory_lock(1), '\''`,
  String.raw`select n'a\'', pg_try_advisory_lock(1) --'`,
  String.raw`select 'a\'', pg_try_advisory_lock(1)`,
])('%s has two readings, and so is no read', (text) => {
  expect(outlineOf(text)).toMatchObject({ kind: 'opaque', isAmbiguous: true })
})

test.each([
  String.raw`select 1 where a like $1 escape '\'`,
  String.raw`select 1 where a like $1 escape '\' and b like $2 escape '\'`,
  String.raw`select e'it\'s', '\\', 'a\b', $$\'$$ -- \'`,
])('%s has one reading that a server accepts', (text) => {
  expect(outlineOf(text)).toMatchObject({ kind: 'read', isAmbiguous: false })
})

test('what either reading leaves in the session counts', () => {
  expect(outlineOf(String.raw`select 'a\''; set role tenant --'`)).toMatchObject({
    kind: 'write',
    isSingle: false,
    effects: { state: 'SET' },
  })
})
