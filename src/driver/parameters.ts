/** The values that go with a query's text. */
export interface Parameters {
  /** The value of `$position` as the caller gave it, or undefined where it cannot be told. */
  given(position: number): unknown
}
