import postgres from 'postgres-resolver'
import { cleanUpOnSignals, startCluster } from '../../test/harness/cluster.js'
import { underLoad } from './faults.js'
import { SCHEMA, tour } from './tour.js'

cleanUpOnSignals()
console.log('Starting a primary and two streaming replicas')
const cluster = await startCluster({ replicas: 2, schema: SCHEMA })
const [primary, first, second] = cluster.servers

const sent: string[] = []
const sql = postgres({
  primary: { url: primary.url, name: 'node-a' },
  replicas: [
    { url: first.url, name: 'node-b' },
    { url: second.url, name: 'node-c' },
  ],
  onnotice: () => {},
  debug: (_, text) => /^(begin|commit)|pg_type/.test(text) || sent.splice(0, 1, text),
})

try {
  // With a synchronous standby, the promotion below loses no acknowledged write.
  await primary.set({ synchronous_standby_names: second.name })
  console.log('\nWhere each statement ran, and why')
  await tour(sql, sent)
  await underLoad(sql, [
    { title: 'Under load: random reads, and each write is read back at once', seconds: 2, run: async () => {} },
    {
      title: 'Both replicas half a second behind: only reads of rows just written go to the primary',
      seconds: 5,
      run: () => Promise.all([first, second].map((replica) => replica.delayReplay(500))),
    },
    { title: 'Killing the replica node-b', seconds: 3, run: () => first.kill() },
    {
      title: 'Killing the primary and promoting node-c',
      seconds: 3,
      run: () => primary.kill().then(() => second.promote()),
    },
  ])
} finally {
  await sql.end({ timeout: 1 })
  await cluster.stop()
}
