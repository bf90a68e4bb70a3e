import { expect, test } from 'vitest'
import { isConnectionLoss, isFull, isOutage, isServerError, markConnectionLoss } from '../../src/base/driver/faults.js'

const failure = (message: string, fields: object) => Object.assign(new Error(message), fields)

test("recognises a server's error with either name for its severity", () => {
  expect(isServerError(failure('a', { severity_local: 'ERROR', code: '22012' }))).toBe(true)
  expect(isServerError(failure('a', { severity: 'ERROR', code: '22012' }))).toBe(true)
  expect(isServerError(failure('a', { severity: 'high', code: 'MY_OWN_ERROR' }))).toBe(false)
})

test('takes a marked error for an outage, and leaves it as it is', () => {
  const error = new Error('Connection terminated unexpectedly')
  expect(isConnectionLoss(error)).toBe(false)
  markConnectionLoss(error)
  expect([isConnectionLoss(error), isOutage(error), Object.keys(error)]).toEqual([true, true, []])
})

test.each([
  ['53300', 'sorry, too many clients already'],
  ['08P01', 'no more connections allowed (max_client_conn)'],
  ['XX000', '(EMAXCONN) max client connections reached, limit: 200'],
  ['XX000', '(EMAXCONNSESSION) max clients reached in session mode'],
])('takes %s "%s" for a full server, and not for an outage', (code, message) => {
  const error = failure(message, { severity: 'FATAL', code })
  expect([isFull(error), isOutage(error)]).toEqual([true, false])
})
