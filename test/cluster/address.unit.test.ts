import { expect, test } from 'vitest'
import { Address } from '../../src/cluster/address.js'

/** Each step is a time, who looked, and the server that it reached. Gives whether the address is shared after each. */
function sharedAfter(steps: [number, 'probe' | 'pool', string][], address = new Address(false)) {
  return steps.map(([time, who, instance]) => {
    const server = address.see(instance, { instance, standby: true, systemId: 'ours', timeline: 1 }, time)
    if (who === 'probe') address.noteProbe(server, time, time)
    else if (!address.isExpected(server)) address.share(server)
    return Number(address.isShared)
  })
}

test('a restart that the probe sees first shares nothing', () => {
  expect(
    sharedAfter([
      [0, 'probe', 'a'],
      [1000, 'probe', 'b'],
      [1001, 'pool', 'b'],
    ]),
  ).toEqual([0, 0, 0])
})

test('a name that has moved is one server again after 2 s, and after twice that when it moves back', () => {
  const moved = [
    [0, 'probe', 'a'],
    [1, 'pool', 'b'],
    [2, 'probe', 'b'],
    [2000, 'probe', 'b'],
  ]
  const back = [
    [3000, 'pool', 'a'],
    [3001, 'probe', 'a'],
    [5000, 'probe', 'a'],
    [6000, 'probe', 'a'],
  ]
  expect(sharedAfter([...moved, ...back])).toEqual([0, 1, 1, 0, 1, 1, 1, 0])
})

const pooled = () => Object.assign(new Address(false), { isPooled: true })

test('behind a pooler, a standby that has restarted is soon one server again, and so can become the primary', () => {
  const address = pooled()
  const steps = [
    [0, 'probe', 'a'],
    [1000, 'pool', 'b'],
    [1001, 'probe', 'b'],
    [3000, 'probe', 'b'],
  ]
  expect(sharedAfter(steps, address)).toEqual([0, 1, 1, 0])
  expect(address.leadsToOtherStandby).toBe(false)
})

test('behind a pooler, servers that take turns keep the address shared for long', () => {
  const address = pooled()
  const steps = [
    [0, 'probe', 'a'],
    [1, 'pool', 'b'],
    [2, 'probe', 'a'],
    [3, 'pool', 'b'],
    [600_000, 'probe', 'a'],
  ]
  expect(sharedAfter(steps, address)).toEqual([0, 1, 1, 1, 1])
  expect(address.leadsToOtherStandby).toBe(false)
})

test('a balanced address stays shared, and remembers a bounded number of servers', () => {
  const address = new Address(true)
  const steps = Array.from({ length: 100 }, (_, index) => [index * 100_000, 'probe', `server ${index}`])
  expect(new Set(sharedAfter(steps, address))).toEqual(new Set([1]))
  expect(address.servers.size).toBe(32)
})
