/** A name as the server will read it: folded to lower case unless it was quoted. */
export interface Name {
  readonly kind: 'relation' | 'function' | 'operator'
  readonly schema: string | null
  readonly name: string
}
