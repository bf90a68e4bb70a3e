import type { Adapter } from '../adapter.js'
import { clients } from './clients.js'
import { pools } from './pools.js'
import { queries } from './queries.js'

export const v4: Adapter = { ...queries, ...clients, ...pools }
