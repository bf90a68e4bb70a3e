import { describe, expect, test } from 'vitest'
import { primaryPatience } from '../../src/cluster/patience.js'
import { fakeCluster } from './fake-cluster.js'

const gapsIn = (times: number[]) => times.slice(1).map((time, index) => time - times[index])

function unansweredWriteOn({ pools }) {
  const write = {
    serial: 1,
    isSent: true,
    unanswered: {},
    isEvicted: false,
    onRetired() {},
    onSlow() {},
    onEvicted() {
      write.isEvicted = true
    },
  }
  return Object.assign(write, { pool: pools.enter(write) })
}

describe('a healthy node', () => {
  test('is probed once a second, and logged in to once in ten minutes', async () => {
    const { primary, replica, useFor } = fakeCluster()
    await useFor(610)
    for (const { probes, logins } of [primary, replica]) {
      expect(probes.length).toBeLessThan(615)
      expect(Math.max(...gapsIn(probes))).toBe(1000)
      expect(logins).toHaveLength(2)
    }
  })

  test('is left alone after 30 s without use', async () => {
    const { primary, clock, useFor } = fakeCluster()
    await useFor(1)
    await clock.advance(100_000)
    expect(Math.round((primary.probes.at(-1) - primary.probes[0]) / 1000)).toBe(30)
  })

  test.each([0, 400, 900])('is probed on time beside a slow look-up that starts %d ms after a probe', async (delay) => {
    const { cluster, primary, clock, useFor, warnings } = fakeCluster()
    await useFor(2)
    await clock.advance(primary.probes.at(-1) + 1000 + delay - clock.now())
    const lookUp = cluster.nodes[0].control.run('select slow')
    await useFor(6)
    expect(await lookUp).toHaveLength(1)
    expect(Math.max(...gapsIn(primary.probes))).toBeLessThanOrEqual(1250)
    expect([primary.logins.length, warnings]).toEqual([2, []])
  })
})

test.each([
  ['replica', 'refusing', { longest: 1500, shortest: 750 }],
  ['primary', 'refusing', { longest: 200, shortest: 100 }],
  ['replica', 'wrong password', { longest: 30_600, shortest: 30_000 }],
])(
  'back-off: a %s that is in the state "%s" is tried again within %j ms',
  async (name, state, { longest, shortest }) => {
    const fake = fakeCluster()
    fake[name].state = state
    await fake.useFor(state === 'refusing' ? 10 : 130)
    const gaps = gapsIn(fake[name].logins).slice(-3)
    expect(Math.max(...gaps)).toBeLessThanOrEqual(longest)
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(shortest)
  },
)

test.each([
  ['up', 0],
  ['refusing', 0],
  ['silent', 30_000],
])('patience: new work waits for a primary that is %s for %d ms beyond failover_timeout', async (state, patience) => {
  const { cluster, policy, primary, useFor } = fakeCluster()
  await useFor(1)
  primary.state = state
  await useFor(4)
  expect(primaryPatience(cluster, policy)).toBe(patience)
})

test.each([
  ['stays silent', [['silent', 33]], true],
  ['is silent for less than abandon_after', [['silent', 28]], false],
  [
    'answers in between',
    [
      ['silent', 20],
      ['up', 5],
      ['silent', 20],
    ],
    false,
  ],
])('eviction: whether a write is given up on a primary that %s', async (_, phases, isEvicted) => {
  const { cluster, primary, useFor } = fakeCluster({ health: { abandon_after: 30 } })
  await useFor(1)
  const write = unansweredWriteOn(cluster.nodes[0])
  for (const [state, seconds] of phases) {
    primary.state = state
    await useFor(seconds)
  }
  expect(write.isEvicted).toBe(isEvicted)
})

test.each([
  [
    'a later probe',
    async (node, useFor) => {
      await useFor(9)
      node.answers++
      await useFor(5)
    },
  ],
  [
    'the first probe that was late',
    async (node, useFor) => {
      node.pools.opened++
      // A look-up that hangs makes the probe dial, and then borrow.
      node.control.run('select 1').catch(() => {})
      await useFor(3)
    },
  ],
])(
  'eviction: a write on a lost connection is given up where a new connection of the pool answers %s',
  async (_, silence) => {
    const { cluster, primary, useFor } = fakeCluster({ health: { abandon_after: 10 } })
    await useFor(1.5)
    const [node] = cluster.nodes
    const write = unansweredWriteOn(node)
    primary.state = 'silent'
    await silence(node, useFor)
    expect(node.health).toBe('down')
    primary.openInPool()
    await useFor(1.1)
    expect([node.health, write.isEvicted]).toEqual(['up', false])
    primary.state = 'up'
    await useFor(11)
    expect(write.isEvicted).toBe(true)
  },
)

test.each([
  [0.9, 0],
  [1.1, 1],
])(
  "eviction: where old connections answer %s s after a new one, the primary's pool is replaced %i times",
  async (delay, breaks) => {
    const { cluster, primary, useFor } = fakeCluster()
    await useFor(1.5)
    const [node] = cluster.nodes
    unansweredWriteOn(node)
    primary.state = 'silent'
    await useFor(4)
    node.answers++
    await useFor(4)
    primary.openInPool()
    await useFor(delay)
    primary.resume()
    await useFor(0.05)
    expect([node.health, node.pools.breaks]).toEqual(['up', breaks])
  },
)

test.each([
  ['refusing', 'ECONNREFUSED'],
  ['silent', 'no answer to a probe'],
])('a replica that is %s gets one warning after 10 s, and another only after it has served', async (state, cause) => {
  const { replica, warnings, useFor } = fakeCluster()
  const said = () => warnings.filter((message) => message.includes('replica gets no reads'))
  replica.state = state
  await useFor(9.5)
  expect(said()).toEqual([])
  await useFor(60)
  expect(said()).toEqual([expect.stringContaining(cause)])
  replica.state = 'up'
  await useFor(5)
  replica.state = state
  await useFor(16)
  expect(said()).toHaveLength(2)
})
