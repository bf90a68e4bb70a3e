import { expect, test } from 'vitest'
import { decodeToken, encodeToken } from '../../src/consistency/token.js'
import { rendezvous } from '../../src/integrations/sharding/hash.js'
import { joinTokens, splitToken, tagOf } from '../../src/integrations/sharding/tokens.js'

// Users store these, so no expected value in this file may ever change.

const TOKEN = 'v1aUbuCTXrL_IAAAADAAAAFrN02EgBopC_hACg'
const FIELDS = { lineage: '7586012345678901234', timeline: 3, position: 0x16_b374_d848, writtenAt: 1_797_724_800_000 }
const EMPTY = `v1${'A'.repeat(36)}`

test('a version 1 token', () => {
  expect([encodeToken(FIELDS), decodeToken(TOKEN), decodeToken(EMPTY)]).toEqual([TOKEN, FIELDS, null])
})

test.each(
  [
    TOKEN.slice(0, -1),
    `${TOKEN}A`,
    `${TOKEN}\n`,
    TOKEN.replace('v1', 'v2'),
    TOKEN.replace('AAAA', 'AABA'),
    'x'.repeat(1e6),
    5,
    {},
    [TOKEN],
  ].map((text) => [text]),
)('malformed token %# is refused', (text) => expect(() => decodeToken(text)).toThrow('INVALID_TOKEN'))

test('a version 1 token for shards', () => {
  const [east, west] = ['east', 'west'].map(tagOf)
  const text = `s1dqeWIItx${TOKEN}`
  expect(joinTokens([east, west], [EMPTY, TOKEN])).toBe(text)
  expect(splitToken([west, tagOf('north')], text)).toEqual([TOKEN, undefined])
  expect(() => splitToken([west], text.slice(0, -1))).toThrow('INVALID_TOKEN')
})

test('the default shard for a key', () => {
  const keys = [
    0,
    1,
    1n,
    '1',
    -7,
    42,
    2n ** 64n,
    'tenant-a',
    'größe',
    '6f9619ff-8b86-d011-b42d-00c04fc964ff',
    1000,
    1001,
  ]
  expect(keys.map(rendezvous(['a', 'b', 'c', 'd'])).join('')).toBe('bdddccbbdcaa')
  expect(keys.map(rendezvous(['d', 'b', 'a', 'c'])).join('')).toBe('bdddccbbdcaa')
})

test('a fifth shard takes about a fifth of the keys, and no other key moves', () => {
  const [before, after] = [rendezvous(['a', 'b', 'c', 'd']), rendezvous(['a', 'b', 'c', 'd', 'e'])]
  const keys = Array.from({ length: 5000 }, (_, key) => key)
  expect(new Set(keys.filter((key) => before(key) !== after(key)).map(after))).toEqual(new Set('e'))
  for (const name of 'abcde')
    expect(keys.filter((key) => after(key) === name).length / keys.length).toBeCloseTo(0.2, 1.7)
})
