import type { Name } from '../sql/name.js'

/** What has to be loaded or looked up before a statement can be judged: the parser, or these names in the catalog. */
export type MissingMetadata = 'parser' | Name[]

export const isMissing = (value: object | MissingMetadata): value is MissingMetadata =>
  value === 'parser' || Array.isArray(value)
