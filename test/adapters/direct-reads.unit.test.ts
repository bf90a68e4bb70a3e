import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { readDirectly } from '../../src/adapters/direct-reads.js'
import { seededRandom } from '../support/random.js'

const SENT = randomBytes(8 * 2 ** 20)

async function sending() {
  const server = createServer((socket) => socket.end(SENT)).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close())
  await once(server, 'listening')
  const socket = connect(server.address().port, '127.0.0.1')
  readDirectly(socket)
  return socket
}

test('bytes keep their order, and the buffer its bound, for a reader that pauses and puts some back', async () => {
  const [socket, random, chunks] = [await sending(), seededRandom(1), []]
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
})

test('a reader that changes from listening to pulling, as a COPY does, loses nothing', async () => {
  const socket = await sending()
  const first = await new Promise((resolve) =>
    socket.once('data', (chunk) => {
      socket.pause()
      resolve(chunk)
    }),
  )
  expect(Buffer.concat([first, ...(await socket.toArray())]).equals(SENT)).toBe(true)
})
