import postgres from 'postgres'
import { connectWith } from './client.js'
import type { ResolverSql } from './types.js'

/** Builds a client on the copy of postgres.js that is installed beside this package. */
export const connect = (first: unknown, second: unknown): ResolverSql => connectWith(postgres, first, second)
