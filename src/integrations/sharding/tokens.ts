import { createHash } from 'node:crypto'
import { decodeToken, invalidToken, isAbsent, TOKEN_LENGTH } from '../../consistency/token.js'

/**
 * Version 1 is `s1`, then for each shard that was written a tag and that shard's own token. The tag is the first
 * 6 bytes of the SHA-256 of the shard's name, in base64url. Users store tokens, so this layout never changes.
 */
const VERSION = 's1'
const TAG_LENGTH = 8
const PART_LENGTH = TAG_LENGTH + TOKEN_LENGTH
const MAX_PARTS = 4096

export function tagOf(name: string): string {
  return createHash('sha256').update(name).digest().subarray(0, 6).toString('base64url')
}

export function firstTagIn(token: string): string {
  return token.slice(VERSION.length, VERSION.length + TAG_LENGTH)
}

export function joinTokens(tags: readonly string[], tokens: readonly string[]): string {
  return VERSION + tokens.map((token, index) => (decodeToken(token) ? tags[index] + token : '')).join('')
}

/** A shard that is not among the tags has been removed. One cluster's token is given to every shard. */
export function splitToken(tags: readonly string[], text: unknown): unknown[] {
  if (isAbsent(text) || typeof text !== 'string' || !text.startsWith(VERSION)) return tags.map(() => text)
  const body = text.slice(VERSION.length)
  if (body.length % PART_LENGTH !== 0 || body.length > MAX_PARTS * PART_LENGTH || /[^\w-]/.test(body))
    throw invalidToken()
  const tokens = new Map<string, string>()
  for (let at = 0; at < body.length; at += PART_LENGTH) {
    const token = body.slice(at + TAG_LENGTH, at + PART_LENGTH)
    decodeToken(token)
    tokens.set(body.slice(at, at + TAG_LENGTH), token)
  }
  return tags.map((tag) => tokens.get(tag))
}
