import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer, Socket } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { readDirectly, withOneReadBuffer } from '../../src/drivers/direct-reads.js'
import { seededRandom } from '../support/random.js'

const SENT = randomBytes(8 * 2 ** 20)

const SOCKETS = [
  ['plain', () => new Socket()],
  ['with one buffer', () => withOneReadBuffer(new Socket())],
]

async function sending(create) {
  const server = createServer((socket) => socket.end(SENT)).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close())
  await once(server, 'listening')
  const socket = create().connect(server.address().port, '127.0.0.1')
  readDirectly(socket)
  return socket
}

test.each(SOCKETS)(
  '%s: bytes keep their order, and the buffer its bound, for a reader that pauses and puts some back',
  async (_, create) => {
    const [socket, random, chunks] = [await sending(create), seededRandom(1), []]
    let mostBuffered = 0
    socket.on('data', (chunk) => {
      mostBuffered = Math.max(mostBuffered, socket.readableLength)
      if (random() < 0.5) return chunks.push(chunk)
      const half = Math.ceil(chunk.length / 2)
      chunks.push(chunk.subarray(0, half))
      socket.pause().unshift(chunk.subarray(half))
      setImmediate(() => socket.resume())
    })
    await once(socket, 'end')
    expect(Buffer.concat(chunks).equals(SENT)).toBe(true)
    expect(mostBuffered).toBeLessThan(2 ** 18)
  },
)

test.each(SOCKETS)(
  '%s: a reader that changes from listening to pulling, as a COPY does, loses nothing',
  async (_, create) => {
    const socket = await sending(create)
    const first = await new Promise((resolve) =>
      socket.once('data', (chunk) => {
        socket.pause()
        resolve(chunk)
      }),
    )
    expect(Buffer.concat([first, ...(await socket.toArray())]).equals(SENT)).toBe(true)
  },
)
