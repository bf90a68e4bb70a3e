import { Buffer } from 'node:buffer'
import pg from 'pg'
import type { NativeQuery } from './internals.js'

/**
 * The messages of an unnamed statement with parameters, byte for byte as pg writes them. pg makes a buffer and a stream
 * write for each of the five, which costs more than routing the query does.
 */

type Value = string | Buffer | null

const PARSE = 0x50
const BIND = 0x42
/** Describe and Execute for the unnamed portal, and Sync. */
const ENDING = Buffer.from('D\0\0\0\x06P\0E\0\0\0\x09\0\0\0\0\0S\0\0\0\x04', 'latin1')
/** The protocol counts parameters in 16 bits. */
const MAX_VALUES = 0xffff
/** Up to this length, a loop copies ASCII sooner than a call into Node does. */
const SHORT = 64

/** Applications wrap this method to log their queries, before they import us or after. Unlike a wrapper, it has no prototype. */
const { submit } = pg.Query.prototype
const STOCK_SUBMIT: unknown = Object.hasOwn(submit, 'prototype') ? null : submit

/** Null for any other query, which has to write itself. Its values have been through pg's `prepareValue`. */
export function messagesOf(query: NativeQuery): Buffer | null {
  if (query.submit !== STOCK_SUBMIT) return null
  const { text, values } = query
  const isUnusual = query.name || query.portal || query.rows || (query.types as unknown[] | undefined)?.length
  if (isUnusual || !text || typeof text !== 'string' || !Array.isArray(values)) return null
  if (values.length === 0 || values.length > MAX_VALUES) return null

  const textLength = Buffer.byteLength(text)
  const parseLength = 8 + textLength
  let bindLength = 14 + 6 * values.length
  for (const value of values) {
    if (typeof value === 'string') bindLength += isShortAscii(value) ? value.length : Buffer.byteLength(value)
    else if (value instanceof Buffer) bindLength += value.length
    else if (value !== null) return null
  }
  const buffer = Buffer.allocUnsafe(2 + parseLength + bindLength + ENDING.length)

  buffer[0] = PARSE
  putInt32(buffer, 1, parseLength)
  buffer[5] = 0
  buffer.write(text, 6)
  buffer[6 + textLength] = 0
  const end = putBind(buffer, putInt16(buffer, 7 + textLength, 0), bindLength, values, Boolean(query.binary))
  buffer.set(ENDING, end)
  return buffer
}

/** Each of these returns the offset after what it wrote. */
function putBind(buffer: Buffer, start: number, length: number, values: readonly Value[], isBinary: boolean): number {
  buffer[start] = BIND
  // The two empty names, of the portal and of the statement.
  let at = putInt16(buffer, putInt32(buffer, start + 1, length), 0)
  at = putInt16(buffer, at, values.length)
  for (const value of values) at = putInt16(buffer, at, value === null || typeof value === 'string' ? 0 : 1)
  at = putInt16(buffer, at, values.length)
  for (const value of values) at = putValue(buffer, at, value)
  return putInt16(buffer, putInt16(buffer, at, 1), isBinary ? 1 : 0)
}

function putValue(buffer: Buffer, at: number, value: Value): number {
  if (value === null) return putInt32(buffer, at, -1)
  let { length } = value
  if (typeof value !== 'string') buffer.set(value, at + 4)
  else if (isShortAscii(value))
    for (let index = 0; index < length; index++) buffer[at + 4 + index] = value.charCodeAt(index)
  else length = buffer.write(value, at + 4)
  return putInt32(buffer, at, length) + length
}

function putInt16(buffer: Buffer, at: number, value: number): number {
  buffer[at] = value >>> 8
  buffer[at + 1] = value
  return at + 2
}

function putInt32(buffer: Buffer, at: number, value: number): number {
  return putInt16(buffer, putInt16(buffer, at, value >>> 16), value)
}

function isShortAscii(text: string): boolean {
  if (text.length > SHORT) return false
  for (let index = 0; index < text.length; index++) if (text.charCodeAt(index) > 0x7f) return false
  return true
}
