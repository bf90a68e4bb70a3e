import type { Adapter } from '../adapter.js'
import { clients } from './clients.js'
import { pools } from './pools.js'
import { queries } from './queries.js'

export const v3: Adapter = { ...queries, ...clients, ...pools }
