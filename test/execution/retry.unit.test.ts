import { expect, test } from 'vitest'
import { decideRetry } from '../../src/execution/retry.js'

test.each([
  [{}, 'retry-on-budget'],
  [{ isNodeUp: false }, 'retry'],
  [{ wasSent: false }, 'retry'],
  [{ retries: 2, resends: 2 }, 'give-up'],
  [{ retries: 2, resends: 1 }, 'retry-on-budget'],
  [{ retries: 2, wasSent: false }, 'requeue'],
  [{ mayHaveWritten: true, wasOnPrimary: true, isNodeUp: false }, 'give-up'],
  [{ mayHaveWritten: true, wasOnPrimary: true, wasSent: false, retries: 2 }, 'requeue'],
])('a read that a replica failed, but for %j: %s', (changes, decision) => {
  const attempt = {
    wasSent: true,
    mayHaveWritten: false,
    wasOnPrimary: false,
    isNodeUp: true,
    retries: 0,
    resends: 0,
    ...changes,
  }
  expect(decideRetry(attempt, 2)).toBe(decision)
})
