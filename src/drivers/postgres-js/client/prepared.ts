import type postgres from 'postgres'
import { isConnectionLoss } from '../../../base/driver/faults.js'
import { invalidOption } from '../../../base/options/schema.js'
import type { Host } from '../../../client/host.js'
import type { Resolver } from '../../../client/resolver.js'
import { currentFrame, scopeIn } from '../../../execution/scope/scope.js'
import { levelOf } from '../../../execution/transaction/ambient.js'
import { rejectOnStart } from '../surface.js'
import type { PreparedStatement } from './types.js'

const PREPARED = { prepare: true, simple: false }

export async function prepareStatement(host: Host, client: postgres.Sql, text: string): Promise<PreparedStatement> {
  if (typeof text !== 'string' || text.trim() === '')
    throw invalidOption('sql.prepareStatement takes the text of one statement.')
  const frame = currentFrame()
  // In a transaction, only its own connection is sure to be free and to see its tables.
  if (host.resolvers.some((resolver) => levelOf(scopeIn(frame, resolver)))) await describe(client, text)
  else await Promise.all(host.resolvers.map((resolver) => describeEverywhere(resolver, text)))

  let isClosed = false
  return {
    execute(args = []) {
      const query = client.unsafe<postgres.Row[]>(text, [...args] as never[], PREPARED)
      if (isClosed) rejectOnStart(query, invalidOption('this prepared statement has been closed. Prepare it again.'))
      return query
    },
    async close() {
      isClosed = true
    },
  }
}

function describe(client: postgres.Sql, text: string): Promise<unknown> {
  return client.unsafe(text, [], PREPARED).describe()
}

async function describeEverywhere(resolver: Resolver, text: string): Promise<void> {
  await resolver.waiter.whenSettled()
  const { writers, readers, isMonitored } = resolver.cluster
  const nodes = [...writers, ...readers]
  const outcomes = await Promise.allSettled(
    nodes.map((node) => describe(resolver.viewOf(node).sql as postgres.Sql, text)),
  )
  // The first node to answer speaks for all, the primary before a replica that may not have a new table yet.
  const answer = outcomes.find(
    (outcome) => outcome.status === 'fulfilled' || !isMonitored || !isConnectionLoss(outcome.reason),
  )
  if (answer?.status === 'rejected') throw answer.reason
}
