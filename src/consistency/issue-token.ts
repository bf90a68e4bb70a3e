import { now, wallTime } from '../base/time.js'
import type { Cluster } from '../cluster/cluster.js'
import type { LsnPoller } from '../cluster/wal/lsn-poller.js'
import type { OperationTime, ReceivedToken } from './session.js'
import { encodeToken, NO_WRITES, type Token, unitOf, XID_TIMELINE } from './token.js'

/** A sample in flight may be too old, and the next may meet a promotion. */
const MAX_SAMPLES = 3

/** A token that covers a write and the tokens that were received. */
export async function issueToken(
  cluster: Cluster,
  poller: LsnPoller,
  written: OperationTime,
  received: readonly ReceivedToken[],
): Promise<string> {
  const tokens = received.map(({ token }) => token)
  const newest = tokens.reduce(later, tokens[0] ?? NO_WRITES)
  if (written.tick === 0 && tokens.every((token) => unitOf(token) === unitOf(newest))) return encodeToken(newest)

  // A sample from after a token arrived covers that token's writes too.
  const tick = Math.max(written.tick, ...received.map((each) => each.tick))
  for (let count = 0; count < MAX_SAMPLES && !cluster.history.covering(tick); count++) await poller.sample()
  poller.expect(tick)
  const position = cluster.history.covering(tick)?.inserted
  const primary = cluster.topology.knownPrimary?.description
  const timeline = cluster.replication.unit === 'xid' ? XID_TIMELINE : primary?.timeline
  const othersAt = Math.min(Math.max(0, ...tokens.map(({ writtenAt }) => writtenAt)), wallTime())
  const writtenAt = Math.max(wallTime() - (now() - written.at), othersAt)
  const isExact = position !== undefined && timeline && !cluster.topology.knownPrimary?.node.address.hasSeveralWriters
  return encodeToken(
    isExact ? { lineage: primary?.systemId ?? '0', timeline, position, writtenAt } : { ...NO_WRITES, writtenAt },
  )
}

function later(left: Token, right: Token): Token {
  const order = right.timeline - left.timeline || right.position - left.position || right.writtenAt - left.writtenAt
  return order > 0 ? right : left
}
