import { createHash } from 'node:crypto'

export type ShardKey = string | number | bigint

/** The first 8 bytes of the SHA-256 of a text in UTF-8, as two big-endian words. */
function digest(text: string): [number, number] {
  const bytes = createHash('sha256').update(text).digest()
  return [bytes.readInt32BE(0), bytes.readInt32BE(4)]
}

/** The finishing step of MurmurHash3, in which every bit of the input affects every bit of the output. */
function mix(word: number): number {
  const first = Math.imul(word ^ (word >>> 16), 0x85ebca6b)
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35)
  return (second ^ (second >>> 16)) >>> 0
}

/**
 * Rendezvous hashing: each shard scores the key, and the highest score wins. A new shard therefore takes only the keys
 * that it wins. Users' data is placed by this function, so it never changes; docs/sharding.md specifies it.
 */
export function rendezvous(names: readonly string[]): (key: ShardKey) => string {
  const shards = [...names].sort().map((name) => ({ name, words: digest(name) }))
  return (key) => {
    const [high, low] = digest(String(key))
    let winner = { name: '', score: -1 }
    for (const { name, words } of shards) {
      const score = mix(mix(high ^ words[0]) ^ low ^ words[1])
      if (score > winner.score) winner = { name, score }
    }
    return winner.name
  }
}
