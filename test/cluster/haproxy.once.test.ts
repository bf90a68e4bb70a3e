import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { freePort } from '../harness/ports.js'
import { urlFor } from '../harness/server.js'
import { connect, everyNodeUp, ownCluster, until } from '../support/index.js'
import { start } from '../support/processes.js'
import { shareOf, staleIn, untilReaching, writeAndRead } from './items.js'

const env = { PATH: `${process.env.PATH}:/usr/sbin` }

test.runIf(spawnSync('haproxy', ['-v'], { env }).status === 0)(
  "HAProxy's read-only port, which includes the primary and a paused standby, gives no stale read",
  async () => {
    const cluster = await ownCluster()
    const [primary, current, paused] = cluster.servers
    const [writer, reader, file] = [await freePort(), await freePort(), join(cluster.root, 'haproxy.cfg')]
    const listen = (port: number, servers) => [
      `listen port${port}`,
      `bind 127.0.0.1:${port}`,
      ...servers.map(({ name, port }) => `server ${name} 127.0.0.1:${port}`),
    ]
    const defaults = ['global', 'maxconn 100', 'defaults', 'mode tcp', 'balance roundrobin']
    const timeouts = ['connect', 'client', 'server'].map((name) => `timeout ${name} 60s`)
    const lines = [...defaults, ...timeouts, ...listen(writer, [primary]), ...listen(reader, cluster.servers)]
    writeFileSync(file, `${lines.join('\n')}\n`)
    start('haproxy', ['-db', '-f', file], { env })

    const sql = connect(cluster, { primary: urlFor(writer), replicas: [urlFor(reader)] })
    await everyNodeUp(sql)
    await untilReaching(sql, primary, current, paused)
    await paused.pauseReplay()
    expect(staleIn(await writeAndRead(sql, 20))).toEqual([])
    await until(async () => shareOf(await writeAndRead(sql, 1), current) > 0)
  },
)
