import { randomInt } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { createServer } from 'node:net'

/**
 * A TCP port that no other test gets while this process lives, even when nothing listens on it. It lies below the range
 * for outgoing connections, so a stopped server's port is still free when the server restarts.
 */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(12_000, 32_000)
    if ((await claim(port)) && (await canListenOn(port))) return port
  }
  throw new Error('no free port')
}

/** The UDP port of the same number serves as a lock between processes, which the system releases when its holder ends. */
function claim(port: number): Promise<boolean> {
  const lock = createSocket('udp4').unref()
  return new Promise((resolve) => {
    lock.once('error', () => lock.close(() => resolve(false))).bind(port, '127.0.0.1', () => resolve(true))
  })
}

function canListenOn(port: number): Promise<boolean> {
  const server = createServer()
  return new Promise((resolve) => {
    server.once('error', () => resolve(false)).listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
  })
}
