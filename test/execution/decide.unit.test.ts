import { expect, test } from 'vitest'
import { decide } from '../../src/execution/decide.js'

const write = { mayHaveWritten: true, wasOnPrimary: true }

test.each([
  [{}, 'retry-on-budget'],
  [{ isNodeUp: false }, 'retry'],
  [{ wasSent: false }, 'retry'],
  [{ retries: 2, resends: 2 }, 'finish'],
  [{ retries: 2, resends: 1 }, 'retry-on-budget'],
  [{ retries: 2, wasSent: false }, 'requeue'],
  [{ canStartOver: false }, 'finish'],
  [{ ...write, isNodeUp: false }, 'finish'],
  [{ ...write, wasSent: false, retries: 2 }, 'requeue'],
  [{ ...write, cause: 'read-only' }, 'finish'],
  [{ ...write, cause: 'demoted' }, 'requeue'],
  [{ ...write, cause: 'full', wasSent: false }, 'finish'],
  [{ ...write, cause: 'made-room', wasSent: false, canStartOver: false }, 'select-again'],
  [{ cause: 'full', wasSent: false }, 'retry'],
  [{ cause: 'recalled', wasSent: false, canStartOver: false }, 'select-again'],
  [{ cause: 'recalled' }, 'select-again'],
  [{ cause: 'replica-behind' }, 'select-again'],
  [{ cause: 'replica-behind', canStartOver: false }, 'finish'],
  [{ cause: 'refused' }, 'use-primary'],
  [{ cause: 'maybe-stale' }, 'use-primary'],
  [{ cause: 'maybe-stale', mayAskPrimary: false }, 'finish'],
  [{ cause: 'maybe-stale', mayAskPrimary: false, carriedSettings: true }, 'use-primary'],
  [{ cause: 'own' }, 'finish'],
  [{ cause: 'own', isSplit: true }, 'use-primary'],
  [{ isSplit: true, retries: 2, resends: 2 }, 'use-primary'],
])('a read that a replica failed, but for %j: %s', (changes, decision) => {
  const attempt = {
    cause: 'node-fault',
    canStartOver: true,
    wasSent: true,
    mayHaveWritten: false,
    wasOnPrimary: false,
    isSplit: false,
    carriedSettings: false,
    mayAskPrimary: true,
    isNodeUp: true,
    retries: 0,
    resends: 0,
    ...changes,
  }
  expect(decide(attempt, 2)).toBe(decision)
})
