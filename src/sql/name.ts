/** A name as the server will read it: folded to lower case unless it was quoted. */
export interface Name {
  readonly kind: 'relation' | 'function' | 'operator'
  readonly schema: string | null
  readonly name: string
}

export function keyOf({ kind, schema, name }: Name): string {
  return `${kind}\0${schema ?? ''}\0${name}`
}

export function displayName({ schema, name }: Pick<Name, 'schema' | 'name'>): string {
  return schema === null ? name : `${schema}.${name}`
}

export function distinctNames(names: readonly Name[]): Name[] {
  return [...new Map(names.map((name) => [keyOf(name), name])).values()]
}

const MAX_IDENTIFIER_BYTES = 63

/** The server cuts an identifier to 63 bytes, at the edge of a character. */
export function truncateIdentifier(identifier: string): string {
  if (identifier.length * 3 <= MAX_IDENTIFIER_BYTES) return identifier
  const { read } = encoder.encodeInto(identifier, scratch)
  return identifier.slice(0, read)
}

const encoder = new TextEncoder()
const scratch = new Uint8Array(MAX_IDENTIFIER_BYTES)
