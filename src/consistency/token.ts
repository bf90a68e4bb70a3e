import { ResolverError } from '../base/errors.js'
import type { Unit } from '../cluster/wal/questions.js'

/** Where some writes end. All but `writtenAt` are zero where the primary could not be sampled. */
export interface Token {
  /** The system identifier. */
  readonly lineage: string
  readonly timeline: number
  /** An LSN, or a transaction id. */
  readonly position: number
  /** Wall-clock milliseconds, for nodes that can give no proof. Zero where nothing was written. */
  readonly writtenAt: number
}

/** In place of a timeline, where the position is a transaction id. Release 0.1 takes it for a later timeline, or goes by the time. */
export const XID_TIMELINE = 0xffff_ffff

export function unitOf({ timeline, position }: Token): Unit | null {
  if (position === 0) return null
  return timeline === XID_TIMELINE ? 'xid' : 'lsn'
}

export const NO_WRITES: Token = { lineage: '0', timeline: 0, position: 0, writtenAt: 0 }

/**
 * Version 1 is `v1` and 27 bytes in base64url, all big-endian: system identifier (8), timeline (4), position (8),
 * time (6) and a checksum (1). Users store tokens, so this layout never changes.
 */
const VERSION = 'v1'
const BYTES = 27
const SHAPE = /^v1[\w-]{36}$/

export const TOKEN_LENGTH = 38

function checksum(bytes: Buffer): number {
  return bytes.subarray(0, BYTES - 1).reduce((sum, byte) => (sum * 31 + byte) % 251, 0)
}

export function encodeToken({ lineage, timeline, position, writtenAt }: Token): string {
  const bytes = Buffer.alloc(BYTES)
  bytes.writeBigInt64BE(BigInt.asIntN(64, BigInt(lineage)), 0)
  bytes.writeUInt32BE(timeline, 8)
  bytes.writeBigUInt64BE(BigInt(position), 12)
  bytes.writeUIntBE(Math.ceil(writtenAt), 20, 6)
  bytes.writeUInt8(checksum(bytes), BYTES - 1)
  return VERSION + bytes.toString('base64url')
}

export function invalidToken(): ResolverError {
  return new ResolverError(
    'INVALID_TOKEN',
    '`after` is not a token from sql.token(). Pass it on unchanged, or leave it out.',
  )
}

export function isAbsent(text: unknown): text is undefined | null | '' {
  return text === undefined || text === null || text === ''
}

/** Null where the token is absent or asks for nothing. The text is untrusted, and no error repeats it. */
export function decodeToken(text: unknown): Token | null {
  if (isAbsent(text)) return null
  if (typeof text !== 'string' || !SHAPE.test(text)) throw invalidToken()
  const bytes = Buffer.from(text.slice(VERSION.length), 'base64url')
  if (bytes[BYTES - 1] !== checksum(bytes)) throw invalidToken()
  const token = {
    lineage: String(bytes.readBigInt64BE(0)),
    timeline: bytes.readUInt32BE(8),
    position: Number(bytes.readBigUInt64BE(12)),
    writtenAt: bytes.readUIntBE(20, 6),
  }
  return token.position === 0 && token.writtenAt === 0 ? null : token
}
