import { createHash } from 'node:crypto'
import type { Changes } from '../footprint/footprint.js'
import { countOf, eachOf, type Keys } from '../footprint/keys.js'

/**
 * Version 1 of what the write log keeps in Redis. Processes of other releases read and write it, so nothing here may
 * change without a new version. docs/several-processes.md describes it, and test vectors pin it.
 *
 * One database's log is one Redis hash, so that it is evicted, expired and lost only as a whole. Tables and key values
 * are hashed into a fixed number of fields. Two that share a field only make a read wait needlessly.
 */
const KEY_PREFIX = 'postgres-resolver:log:v1:'
const TABLE_FIELDS = 2 ** 16
const VALUE_FIELDS = 2 ** 17

/** The fields for writes that may have changed any table, for every write, and for DDL. */
export const ALL_TABLES = 'all'
const ANY_WRITE = 'any'
export const DDL = 'ddl'

/** A commit that has been announced and not ended counts as under way for this many milliseconds, unless renewed. */
export const LEASE = 3000
/** A log that nobody has used for this many milliseconds expires. */
export const EXPIRY = 600_000

/** Past this many key values in a statement or transaction, the columns that have most are left out. */
const MAX_VALUES = 128
const MAX_COLUMNS = 12
/** Past this many tables, a write counts for all tables, and a read waits for any write. */
const MAX_TABLES = 128
const COLUMN_HASH_LENGTH = 8

/**
 * Applies one process's edits, and reads some fields, in one step. Stamps are the server's time in microseconds, and
 * rise with each call. A field holds entries `label:stamp` for writes that have ended, and `label:deadline:id` for
 * commits under way. The reply is the log's epoch, this call's stamp, and the fields asked for.
 */
export const SCRIPT = `
local key, request = KEYS[1], cjson.decode(ARGV[1])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local function text(stamp) return string.format('%.0f', stamp) end

-- The replication id changes with a restart or a promotion, either of which can bring back an older copy of the log.
local server = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)') or ''
local head = redis.pcall('HMGET', key, 'server', 'epoch', 'clock')
local epoch, last = tonumber(head[2]), tonumber(head[3])
if request.reset or head[1] ~= server or not (epoch and last and epoch > 0 and epoch <= last and last < now + 1000000) then
  redis.call('UNLINK', key)
  redis.call('HSET', key, 'server', server, 'epoch', text(now))
  epoch, last = now, 0
end
now = math.max(now, last + 1)
local stamp, deadline = text(now), text(now + ${LEASE * 1000})
-- Every call writes, so that a server which refuses writers also refuses readers.
redis.call('HSET', key, 'clock', stamp)
redis.call('PEXPIRE', key, ${EXPIRY})

for field, edit in pairs(request.edits) do
  local ended, open, labels = {}, {}, 0
  local function addEnded(label, at)
    if not ended[label] then
      if labels >= 32 then label = '' else labels = labels + 1 end
    end
    if not ended[label] or at > ended[label] then ended[label] = at end
  end
  for entry in string.gmatch(redis.call('HGET', key, field) or '', '[^ ]+') do
    local label, at, id = string.match(entry, '^([%w_-]*):(%d+):?([%w_-]*)$')
    if not label or #at ~= #stamp or at > deadline then addEnded('', stamp)
    elseif id == '' or at <= stamp then addEnded(label, at)
    elseif not edit.close[id] and not edit.open[id .. ':' .. label] then open[#open + 1] = { label, at, id } end
  end
  for _, label in ipairs(edit.stamp) do addEnded(label, stamp) end
  for name in pairs(edit.open) do
    local id, label = string.match(name, '^(.-):(.*)$')
    if not edit.close[id] then open[#open + 1] = { label, deadline, id } end
  end
  local entries = {}
  for index, each in ipairs(open) do
    if index > 32 then addEnded(each[1], each[2]) else entries[index] = table.concat(each, ':') end
  end
  for label, at in pairs(ended) do entries[#entries + 1] = label .. ':' .. at end
  if #entries == 0 then redis.call('HDEL', key, field) else redis.call('HSET', key, field, table.concat(entries, ' ')) end
end
return { text(epoch), stamp, redis.call('HMGET', key, unpack(request.reads)) }`

/** What one call does to one field: labels to stamp, commits to open as `id:label`, and ids of commits to close. */
export interface FieldEdit {
  readonly stamp: string[]
  readonly open: Record<string, 1>
  readonly close: Record<string, 1>
}

export interface LogRequest {
  /** Starts a new epoch, for a log in which garbage was found. */
  reset: boolean
  readonly edits: Record<string, FieldEdit>
  readonly reads: string[]
}

/** Where a write is recorded. In a table's field the label names the columns for which the write has keys. */
export type Mark = readonly [field: string, label: string]

/** The writes to one field that have the same label, or one commit under way, whose stamp is then in the future. */
export interface Entry {
  readonly label: string
  readonly stamp: number
}

export interface TableKeys {
  readonly table: string
  readonly keys: Keys
}

/** One table of a statement, hashed. The name is kept for `waitedFor`, and never sent. */
export interface HashedTable {
  readonly name: string
  readonly field: string
  readonly columns: readonly { readonly hash: string; readonly fields: readonly string[] }[]
}

export const EVERYTHING_MARKS: readonly Mark[] = [
  [ALL_TABLES, ''],
  [ANY_WRITE, ''],
]

const ANY_TABLE: readonly HashedTable[] = [{ name: '', field: ANY_WRITE, columns: [] }]

const digestOf = (...parts: string[]): Buffer => createHash('sha256').update(parts.join('\0')).digest()
const fieldOf = (prefix: string, count: number, ...parts: string[]): string =>
  prefix + (digestOf(...parts).readUInt32BE(0) % count).toString(16)

export function logKeyOf(systemId: string, database: string): string {
  return KEY_PREFIX + digestOf(systemId, database).toString('hex', 0, 12)
}

/** Leaving a column out is always safe: the statement then counts for more rows. Null stands for any table. */
export function hashTables(tables: readonly TableKeys[] | null): readonly HashedTable[] {
  if (tables === null || tables.length > MAX_TABLES) return ANY_TABLE
  const share = Math.floor(MAX_VALUES / tables.length)
  return tables.map(({ table, keys }) => {
    let room = share
    const columns = [...keys]
      .sort((left, right) => countOf(left.values) - countOf(right.values))
      .slice(0, MAX_COLUMNS)
      .filter(({ values }) => {
        room -= countOf(values)
        return room >= 0
      })
      .map(({ column, values }) => ({
        hash: digestOf(table, column).toString('base64url', 0, 6),
        fields: [...eachOf(values)].map((value) => fieldOf('k', VALUE_FIELDS, table, column, value)),
      }))
    return { name: table, field: fieldOf('t', TABLE_FIELDS, table), columns }
  })
}

export function marksOf({ unknown, mayRunDdl, changes }: Changes): readonly Mark[] {
  if (unknown === null && !mayRunDdl && changes.length === 0) return []
  const names = changes.length > MAX_TABLES ? [...new Set(changes.map(({ table }) => table))] : null
  if (unknown !== null || mayRunDdl || (names?.length ?? 0) > MAX_TABLES) return EVERYTHING_MARKS
  const marks: Mark[] = [[ANY_WRITE, '']]
  for (const { field, columns } of hashTables(names?.map((table) => ({ table, keys: [] })) ?? changes)) {
    const hashes = columns.map(({ hash }) => hash)
    marks.push([field, hashes.sort().join('')])
    for (const { fields } of columns) for (const each of fields) marks.push([each, ''])
  }
  return marks
}

export function fieldsOf(tables: readonly HashedTable[]): string[] {
  return tables.flatMap(({ field, columns }) => [field, ...columns.flatMap(({ fields }) => fields)])
}

/** Null where the text is not what the script writes. */
export function parseField(text: unknown, clock: number): Entry[] | null {
  if (text === null) return []
  const entries: Entry[] = []
  for (const entry of String(text).split(' ')) {
    const [, label, stamp] = /^((?:[\w-]{8})*):(\d{16})(?::[\w-]+)?$/.exec(entry) ?? []
    if (label === undefined || Number(stamp) > clock + LEASE * 1000) return null
    entries.push({ label, stamp: Number(stamp) })
  }
  return entries
}

export function newestOf(entries: readonly Entry[]): number {
  return entries.reduce((newest, { stamp }) => Math.max(newest, stamp), 0)
}

/**
 * A stamp no earlier than that of any write to the table that may have changed a row with the read's keys. Where a group
 * of writes and the read both have keys for a column, only writes with one of the read's values there can matter.
 */
export function newestRelated({ field, columns }: HashedTable, entriesIn: (field: string) => readonly Entry[]): number {
  let newest = 0
  for (const { label, stamp } of entriesIn(field)) {
    let bound = stamp
    for (const { hash, fields } of columns)
      if (hasColumn(label, hash)) bound = Math.min(bound, newestOf(fields.flatMap(entriesIn)))
    newest = Math.max(newest, bound)
  }
  return newest
}

function hasColumn(label: string, hash: string): boolean {
  for (let at = 0; at < label.length; at += COLUMN_HASH_LENGTH) if (label.startsWith(hash, at)) return true
  return false
}
