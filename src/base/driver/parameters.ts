/** The families of types whose equality can be told from the text of two values. */
export type KeyType = 'integer' | 'uuid' | 'text'

/** What the server gets for a parameter: its text, NULL, or the elements of a one-dimensional array. */
export type SentValue = string | null | readonly (string | null)[]

/** One statement as it goes to the server. Nothing that the caller does later changes its answers. */
export interface BoundStatement {
  /** With every helper and fragment expanded. */
  readonly text: string
  /**
   * `$position`, where the server takes it for a value of this type or an array of them. Undefined unless that is
   * certain: so for an object, a parameter that was given another type, and a type with a serializer of the user's.
   */
  valueAt(position: number, type: KeyType): SentValue | undefined
}

/**
 * The integers and uuids in a result, as the server printed them, by their column's number in its table. Columns with the
 * same number are listed together, and none is listed if a parser or a transform of the user's may have changed one.
 */
export type ReturnedKeys = ReadonlyMap<number, readonly (string | null)[]>

/** The values that go with a query's text. No method throws. */
export interface Parameters {
  /** The value of `$position` as the caller gave it, or undefined where it cannot be told. */
  given(position: number): unknown
  /** Called before a write is sent, so that `bound` can tell afterwards what was sent. Every write pays for this call, so keep it cheap. */
  pin(): void
  /**
   * The query's statements, or null where they cannot be told. For a write it is called when the query has ended.
   * For a read it is called first, and every attempt then sends these very values.
   */
  bound(): readonly BoundStatement[] | null
  /** Null unless the result holds every row that the server sent, and at most `limit`. */
  returned(result: unknown, limit: number): ReturnedKeys | null
}
