import type { Adapter } from '../adapter.js'
import { queries } from './queries.js'

export const v3: Adapter = { ...queries }
