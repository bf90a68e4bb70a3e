import { expect, test } from 'vitest'
import { markDown, markUp } from '../../src/cluster/monitor/health.js'
import { Node } from '../../src/cluster/node.js'
import { serverTypeOf } from '../../src/cluster/topology/server-type.js'
import { DETACHED_EMBARGO, decideTopology, GRACE, initialTopology } from '../../src/cluster/topology/topology.js'

const writable = (timeline = 1, more = {}) => ({ standby: false, timeline, ...more })
const standby = (timeline = 1, more = {}) => ({ standby: true, timeline, ...more })
const DOWN = 'down'
const WROTE = 'wrote'

/** Each step is a round of probe replies, or a time to let pass, and then who takes writes. */
const scenarios = {
  'a primary waits to hear the others, but not for long': {
    steps: [
      [{ a: writable() }, 'nobody'],
      [GRACE, 'a'],
    ],
  },
  'writes follow a promotion, and never go back': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ a: DOWN }, 'nobody'],
      [{ b: writable(2), c: standby() }, 'b'],
      [{ a: writable() }, 'b'],
      [{ b: DOWN, a: writable(), c: standby() }, 'nobody'],
    ],
    serverTypes: { a: 'diverged', c: 'unconfirmed' },
  },
  'a promotion that is seen before the death of the primary': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: DOWN }, 'b'],
    ],
  },
  'an old primary that is back before its successor has been seen': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ a: DOWN }, 'nobody'],
      [{ a: writable() }, 'nobody'],
      [{ a: writable(), b: writable(2) }, 'b'],
    ],
  },
  'a demotion': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ a: standby(2), b: writable(2) }, 'b'],
    ],
    serverTypes: { a: 'standby' },
  },
  'a replica promoted beside a healthy primary, which outlasts a restart of the primary': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: writable() }, 'a'],
      [{ a: WROTE }, 'a'],
      [{ a: DOWN, b: writable(2), c: standby() }, 'nobody'],
      [{ a: writable(), b: writable(2), c: standby() }, 'a'],
    ],
    serverTypes: { b: 'diverged', c: 'unconfirmed' },
  },
  'such a replica never takes over once the primary has taken a write': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: writable() }, 'a'],
      [{ a: WROTE }, 'a'],
      [{ a: DOWN }, 'nobody'],
      [DETACHED_EMBARGO * 100, 'nobody'],
      [{ a: standby(), b: writable(2) }, 'nobody'],
    ],
  },
  'nor after a promotion of another': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ b: writable(3) }, 'nobody'],
      [{ a: WROTE }, 'nobody'],
      [{ a: writable() }, 'a'],
      [{ a: DOWN, b: writable(3), c: writable(2) }, 'c'],
      [{ c: DOWN }, 'nobody'],
      [DETACHED_EMBARGO * 100, 'nobody'],
    ],
  },
  'unless the old primary is rewound and follows it': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: writable() }, 'a'],
      [{ a: WROTE }, 'a'],
      [{ a: DOWN }, 'nobody'],
      [{ a: standby(2) }, 'b'],
    ],
    serverTypes: { a: 'standby', c: 'unconfirmed' },
  },
  'or every standby follows it, while the old primary lives on': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: writable() }, 'a'],
      [{ a: WROTE }, 'a'],
      [{ c: standby(2) }, 'b'],
      [{ a: writable(), b: writable(2), c: DOWN }, 'b'],
    ],
    serverTypes: { a: 'diverged' },
  },
  'a new client goes by the standbys in a split brain': {
    steps: [
      [{ a: writable(), b: writable(2), c: standby(2) }, 'split'],
      [10, 'b'],
    ],
  },
  'a promoted replica in another database never leads': {
    steps: [
      [{ a: writable(1, { database: 'app' }), b: standby(1, { database: 'other' }), c: DOWN }, 'a'],
      [{ a: DOWN, b: writable(2, { database: 'other' }) }, 'nobody'],
    ],
    serverTypes: { b: 'foreign' },
  },
  'the configured address takes over from another that leads to the same server': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ a: DOWN, b: writable(2) }, 'b'],
      [{ a: writable(2, { instance: 'b' }), b: writable(2) }, 'a'],
    ],
    serverTypes: { b: 'mirror' },
  },
  'an address that leads to another standby too is not elected': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ b: standby(1, { instance: 'other' }) }, 'a'],
      [{ b: standby() }, 'a'],
      [{ a: DOWN, b: writable(2) }, 'nobody'],
    ],
  },
  'a new client finds two timelines, and keeps off the lower one when the higher goes away': {
    steps: [
      [{ a: writable(), b: writable(2), c: standby() }, 'split'],
      [{ b: DOWN }, 'nobody'],
    ],
  },
  'a higher timeline turns up on a node that was never seen as a standby': {
    steps: [
      [{ a: writable(), b: DOWN, c: DOWN }, 'a'],
      [{ b: writable(2) }, 'nobody'],
      [{ a: writable() }, 'split'],
    ],
  },
  'a new client finds a standby that is ahead of the configured primary': {
    steps: [[{ a: writable(), b: DOWN, c: standby(2) }, 'nobody']],
  },
  'two replicas are promoted at once': {
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ a: DOWN, b: writable(2), c: writable(2) }, 'split'],
    ],
  },
  'a second promotion that picks the same timeline': {
    declared: ['unknown', 'unknown', 'unknown'],
    steps: [
      [{ a: writable(), b: standby(), c: standby() }, 'a'],
      [{ a: DOWN, b: writable(2), c: standby() }, 'b'],
      [{ c: writable(2) }, 'nobody'],
      [{ b: writable(2) }, 'b'],
      [{ b: DOWN, c: writable(2) }, 'nobody'],
      [{ b: writable(2), c: writable(2) }, 'b'],
    ],
    serverTypes: { c: 'diverged' },
  },
  'a promotion after the primary got a subscription of its own': {
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ a: writable(1, { subscriber: true }) }, 'a'],
      [{ a: DOWN, b: writable(2, { subscriber: true }) }, 'b'],
    ],
  },
  'a new client finds the configured primary dead and a replica promoted': {
    steps: [[{ a: DOWN, b: writable(2), c: DOWN }, 'b']],
  },
  'logical replicas, of another cluster or cloned, never lead': {
    steps: [
      [{ a: writable(), b: writable(3, { systemId: 'other' }), c: writable(2, { subscriber: true }) }, 'a'],
      [{ a: DOWN }, 'nobody'],
    ],
    serverTypes: { b: 'foreign', c: 'foreign' },
  },
  'a second address of the primary': {
    steps: [[{ a: writable(), b: writable(1, { instance: 'a' }), c: standby() }, 'a']],
    serverTypes: { b: 'mirror', c: 'standby' },
  },
  'a promotion among nodes that tell only their role': {
    steps: [
      [
        {
          a: writable(null, { systemId: null }),
          b: standby(null, { systemId: null }),
          c: writable(null, { systemId: null }),
        },
        'a',
      ],
      [{ a: DOWN, b: writable(null, { systemId: null }), c: writable(null, { systemId: null }) }, 'b'],
    ],
    serverTypes: { c: 'foreign' },
  },
  'failover is off': {
    failover: false,
    steps: [
      [{ a: writable(), b: standby(), c: DOWN }, 'a'],
      [{ a: DOWN, b: writable(2) }, 'nobody'],
      [{ a: writable(), b: writable(2) }, 'a'],
    ],
  },
  'unknown roles, with the system identifier told by the standby': {
    declared: ['unknown', 'unknown', 'unknown'],
    steps: [[{ a: writable(1, { systemId: 'other' }), b: writable(), c: standby() }, 'b']],
  },
  'several primaries': {
    declared: ['primary', 'primary', 'replica'],
    steps: [
      [{ a: writable(), b: writable(1, { systemId: 'other' }), c: standby() }, 'a,b'],
      [{ a: DOWN }, 'b'],
    ],
  },
}

test.each(Object.entries(scenarios))(
  '%s',
  (_, { steps, serverTypes = {}, failover = true, declared = ['primary', 'replica', 'replica'] }) => {
    const nodes = ['a', 'b', 'c'].map(
      (name, index) => new Node(name, { declared: declared[index], endpoint: { limits: {} } }, null),
    )
    const byName = Object.fromEntries(nodes.map((node) => [node.name, node]))
    let [topology, clock] = [initialTopology(), 1000]

    const decisions = steps.map(([step]) => {
      clock += typeof step === 'number' ? step : 10
      for (const [name, reply] of Object.entries(step)) {
        const node = byName[name]
        const description = { systemId: 'ours', instance: name, subscriber: false, assumed: false, ...reply }
        if (reply === WROTE) node.wroteAt = clock
        else if (reply === DOWN) markDown(node, { kind: 'failed', startedAt: clock - 1 }, clock)
        else markUp(node, description, { kind: 'answered', startedAt: clock - 1, latency: 1 }, clock)
      }
      topology = decideTopology(topology, nodes, failover, clock)
      return topology.splitBrain.length > 0 ? 'split' : topology.writers.map(({ name }) => name).join() || 'nobody'
    })
    expect(decisions).toEqual(steps.map(([, expected]) => expected))
    expect(Object.fromEntries(nodes.map((node) => [node.name, serverTypeOf(node, topology)]))).toMatchObject(
      serverTypes,
    )
  },
)
