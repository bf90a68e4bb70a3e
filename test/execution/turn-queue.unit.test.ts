import { expect, test } from 'vitest'
import { TurnQueue } from '../../src/execution/turn-queue.js'

/** Enters a turn for each access. Each passes as soon as it is admitted. */
function enterAll(...accesses) {
  const queue = new TurnQueue()
  const started = []
  const turns = accesses.map((access, index) => {
    const turn = queue.enter()
    void Promise.resolve(turn.claim(access)).then(() => {
      if (turn.state !== 'ended') started.push(index)
      turn.allowOverlap()
    })
    return turn
  })
  const after = async (...ended) => {
    for (const index of ended) turns[index].end()
    await new Promise(setImmediate)
    return [...started]
  }
  return { queue, after }
}

test('turns with the same access overlap, and others wait for all of them', async () => {
  const { queue, after } = enterAll('read', 'read', 'write', 'write', 'read')
  expect([await after(), await after(0), await after(1), await after(3), await after(2)]).toEqual([
    [0, 1],
    [0, 1],
    [0, 1, 2, 3],
    [0, 1, 2, 3],
    [0, 1, 2, 3, 4],
  ])
  await after(4)
  expect(queue.isIdle).toBe(true)
})

test('a turn that is alone overlaps nothing, and one that gives up holds nobody back', async () => {
  const { after } = enterAll('alone', 'alone', 'read', 'read')
  expect([await after(), await after(1), await after(0)]).toEqual([[0], [0], [0, 2, 3]])
})

test('run starts at once in an idle queue, and ends its turn when the work throws', async () => {
  const queue = new TurnQueue()
  let hasRun = false
  const failing = queue.run('alone', () => {
    hasRun = true
    throw new Error('failed')
  })
  expect(hasRun).toBe(true)
  await expect(failing).rejects.toThrow('failed')
  expect(queue.isIdle).toBe(true)
})
