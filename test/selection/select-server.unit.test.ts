import { expect, test } from 'vitest'
import { parsePolicy } from '../../src/base/options/schema.js'
import { selectServer } from '../../src/execution/selection/select-server.js'

const NOW = 100_000
const node = (name, load = {}) => ({ name, inFlight: 0, lowInFlight: 0, connections: 10, ...load })
const replica = (name, readiness, load = {}, lsn = 0) => ({ node: node(name, load), readiness, lsn })
const [fresh, checkable, catchingUp, behind] = ['fresh', 'checkable', 'catching-up', 'behind'].map((readiness) =>
  replica(readiness, readiness),
)
const unmeasured = replica('unmeasured', 'unmeasured')
const ago = (seconds) => NOW - seconds * 1000
const write = { wants: 'primary' }
const noPrimary = { primaries: [] }
const limited = { max_in_flight: 4 }

/** A name, the request, the cluster, the options, and the decision. */
// biome-ignore format: one case a line
const cases = [
  ['a write', write, {}, {}, 'use primary'],
  ['a node by name, before any probe', { wants: node('named') }, { isSettled: false }, {}, 'use named'],
  ['a read, with fresh replicas', {}, { replicas: [behind, fresh, checkable, catchingUp] }, {}, 'use-replica fresh,checkable'],
  ['a read, with one catching up', {}, { replicas: [behind, catchingUp] }, {}, 'wait replay 0.02'],
  ['a read that has waited', { replayWaitDeadline: NOW }, { replicas: [catchingUp] }, {}, 'use primary not-fresh'],
  ['a read that may not wait', {}, { replicas: [catchingUp] }, { max_wait: 0 }, 'use primary not-fresh'],
  ['a read, with too many waiting', {}, { replicas: [catchingUp], isReplayQueueFull: true }, {}, 'use primary not-fresh'],
  ['a read, with all behind', {}, { replicas: [behind] }, {}, 'use primary not-fresh'],
  ['a read, with no replica', {}, {}, {}, 'use primary no-replica'],
  ['a read that was declined, out of time', { declines: 2, replayWaitDeadline: NOW }, { replicas: [checkable] }, {}, 'use-replica checkable'],
  ['a read that was declined too often', { declines: 3, replayWaitDeadline: NOW }, { replicas: [checkable] }, {}, 'use primary not-fresh'],
  ['a split read', { wants: 'ready-replica' }, { replicas: [catchingUp, checkable] }, {}, 'use-replica checkable'],
  ['a split read, with one catching up', { wants: 'ready-replica' }, { replicas: [catchingUp] }, { fallback: false }, 'stay not-fresh'],
  ['a split read that was declined', { wants: 'ready-replica', declines: 1 }, { replicas: [checkable] }, {}, 'stay not-fresh'],
  ['a read that would queue, beside an idle connection', { hasIdleConnection: true }, { replicas: [replica('a', 'fresh', { inFlight: 10 })] }, {}, 'use primary no-replica'],
  ['the same, with no primary', { hasIdleConnection: true }, { ...noPrimary, replicas: [replica('a', 'fresh', { inFlight: 10 })] }, {}, 'use-replica a'],
  ['a first retry', { hasFailed: true, retries: 1 }, { replicas: [fresh] }, {}, 'use-replica fresh'],
  ['the last retry', { hasFailed: true, retries: 2 }, { replicas: [fresh] }, {}, 'use primary retry'],
  ['no fallback', {}, { replicas: [behind] }, { fallback: false }, 'fail no-replica'],
  ['no fallback, with a probe under way', {}, { hasUndecidedNode: true }, { fallback: false }, 'wait topology 2'],
  ['no fallback, with a slow replica', {}, { slowReplicaPatience: 30_000 }, { fallback: false }, 'wait topology 30'],
  ['no fallback, until the primary is sampled', { replayWaitDeadline: NOW }, { replicas: [unmeasured] }, { fallback: false }, 'wait sample 4'],
  ['the same, in vain', { sampleWaitDeadline: NOW }, { replicas: [unmeasured] }, { fallback: false }, 'fail no-replica'],
  ['a write for a replica', { isFallbackSafe: false }, {}, {}, 'fail no-replica'],
  ['the same, where every node is the primary', { isFallbackSafe: false }, { hasOnlyPrimaries: true }, {}, 'use primary no-replica'],
  ['a low-priority read, catching up', { isLowPriority: true }, { replicas: [catchingUp] }, {}, 'wait replay 10'],
  ['a low-priority read, behind', { isLowPriority: true }, { replicas: [behind] }, {}, 'fail no-replica'],
  ['a low-priority read past its share', { isLowPriority: true }, { replicas: [replica('a', 'fresh', { lowInFlight: 5 })] }, {}, 'wait capacity 60'],
  ['full replicas', {}, { replicas: [replica('a', 'fresh', { inFlight: 4 })] }, limited, 'fail overloaded'],
  ['a write, on a busy primary', write, { primaries: [node('primary', { inFlight: 3 })] }, limited, 'use primary'],
  ['a fallback, on a busy primary', {}, { primaries: [node('primary', { inFlight: 3 })] }, limited, 'fail overloaded'],
  ['a write, with no primary', write, noPrimary, {}, 'wait topology 10'],
  ['a write that has waited', { ...write, waitingSince: ago(10) }, noPrimary, {}, 'fail no-primary'],
  ['the same, with a slow primary', { ...write, waitingSince: ago(10) }, { ...noPrimary, slowPrimaryPatience: 30_000 }, {}, 'wait topology 20'],
  ['a write that the primary keeps failing', { ...write, hasFailed: true, waitingSince: ago(11) }, {}, {}, 'fail no-primary'],
  ['a split brain', write, { ...noPrimary, absence: 'split-brain' }, {}, 'fail split-brain'],
  ['a wrong password', write, { ...noPrimary, absence: 'login-refused' }, {}, 'fail login-refused'],
  ['an unproved read, with no primary', { waitingSince: ago(10) }, { ...noPrimary, replicas: [behind] }, {}, 'fail unprovable'],
  ['a read, with no node', { waitingSince: ago(10) }, noPrimary, {}, 'fail no-node'],
  ['allow_stale', {}, { ...noPrimary, replicas: [behind, replica('ahead', 'behind', {}, 9)] }, { allow_stale: true }, 'use ahead'],
  ['allow_stale, with a probe under way', {}, { ...noPrimary, absence: 'undecided', replicas: [behind] }, { allow_stale: true }, 'wait topology 10'],
  ['the first probes', {}, { isSettled: false }, { failover_timeout: 0 }, 'wait topology 3'],
  ['the first probes, in vain', { waitingSince: ago(10) }, { isSettled: false }, {}, 'fail no-answer'],
  ['no node has ever answered', { waitingSince: ago(1) }, { isSettled: false, connectTimeout: 1000 }, {}, 'fail connect-timeout'],
]

function inWords(selection) {
  if (selection.kind === 'fail') return `fail ${selection.cause}`
  if (selection.kind === 'wait') return `wait ${selection.for} ${(selection.until - NOW) / 1000}`
  return [selection.kind, selection.nodes?.map(({ name }) => name).join(), selection.fallback].filter(Boolean).join(' ')
}

const READ = {
  wants: 'replica',
  isLowPriority: false,
  isFallbackSafe: true,
  hasFailed: false,
  retries: 0,
  declines: 0,
  waitingSince: 0,
  replayWaitDeadline: 0,
  sampleWaitDeadline: 0,
  capacityWaitDeadline: 0,
}

const HEALTHY = {
  time: NOW,
  isSettled: true,
  primaries: [node('primary')],
  replicas: [],
  absence: 'lost',
  slowPrimaryPatience: 0,
  slowReplicaPatience: 0,
  connectTimeout: null,
  hasUndecidedNode: false,
  hasOnlyPrimaries: false,
  isReplayQueueFull: false,
}

test.each(cases)('%s', (_, request, cluster, options, decision) => {
  const selection = selectServer(
    Object.freeze({ ...READ, ...request }),
    Object.freeze({ ...HEALTHY, ...cluster }),
    parsePolicy(options),
  )
  expect(inWords(selection)).toBe(decision)
})
