import { expect, onTestFinished, test } from 'vitest'
import { urlFor } from '../harness/server.js'
import onPg from '../pg/shim/index.js'
import { closing, ownCluster, portOf, postgres, relayTo, until } from '../support/index.js'

test('a replica that cannot be reached is warned of once, with no logger, on both drivers', async () => {
  const { primary } = await ownCluster({ replicas: 0 })
  const nowhere = await relayTo(primary)
  await nowhere.close()
  const warnings: string[] = []
  const onWarning = ({ message }) => warnings.push(message)
  process.on('warning', onWarning)
  onTestFinished(() => void process.off('warning', onWarning))
  const clients = Object.entries({ 'postgres.js': postgres, pg: onPg }).map(([name, open]) =>
    closing(open(primary.url, { replicas: [{ url: urlFor(nowhere.port), name }] })),
  )
  await until(async () => (await Promise.all(clients.map(portOf))) && warnings.length >= 2, 30)
  await Promise.all(clients.map((sql) => sql.cluster.ping()))
  expect(warnings.sort()).toEqual([
    expect.stringMatching(/ pg gets no reads: .*ECONNREFUSED/),
    expect.stringMatching(/ postgres.js gets no reads: .*ECONNREFUSED/),
  ])
})
