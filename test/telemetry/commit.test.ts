import { expect, test } from 'vitest'
import { connect, errorOf, recordEvents, sharedCluster } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 0,
  schema: 'create table seats (id int unique deferrable initially deferred)',
})

test.each(['begin', 'transaction'])('a COMMIT that fails in sql.%s is an error event', async (member) => {
  const sql = connect(cluster)
  const events = recordEvents(sql, 'query')
  await errorOf(sql[member]((tx) => tx`insert into seats values (1), (1)`))
  expect(events).toMatchObject([
    { command: 'INSERT', outcome: 'ok' },
    { command: 'COMMIT', outcome: 'error', code: '23505', node: 'primary', attempts: 1 },
  ])
})
