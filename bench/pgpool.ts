import { launchPgpool } from '../test/harness/pgpool.js'
import { hasProgram } from '../test/harness/programs.js'
import { until } from '../test/harness/until.js'
import { bare } from './drivers.js'
import { atEnd, trusted } from './setting.js'

export const hasPgpool = hasProgram('pgpool')

/** Pgpool-II in front of a cluster, ready for the superuser's logins. */
export async function startPgpool(cluster) {
  const { port, close } = await launchPgpool(cluster)
  atEnd(close)
  const { url } = trusted({ port })
  const probe = bare({ url }, { max: 1, backoff: 0.05 })
  await until(() => probe`select 1`)
  await probe.end()
  return { url }
}
