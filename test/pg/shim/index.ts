import bare from 'pg'
import ours from '../../../src/drivers/pg/index.js'
import { postgresOver } from './client.js'

/** Stands in for src/index.ts in the `driver pg` project, so that the suites written for postgres.js run on pg too. */

export { ResolverError } from '../../../src/base/errors.js'

/** `overBarePg` is the same without the resolver, for the suites that compare the two. */
export default Object.assign(postgresOver(ours), { overBarePg: postgresOver(bare) })
