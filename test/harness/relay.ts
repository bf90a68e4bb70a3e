import { connect, createServer, type Socket } from 'node:net'
import { freePort } from './ports.js'
import { urlFor } from './server.js'

type Address = { port: number }
/** One server, several that take new connections in turn, or a choice that is made for each new connection. */
export type Target = Address | Address[] | (() => Address)

/** A loopback TCP relay in front of servers, for the faults of a network and for addresses that are shared or move. */
export async function startRelay(target: Target) {
  const port = await freePort()
  /** The port that each open connection leads to. */
  const clients = new Map<Socket, number>()
  const sockets = new Set<Socket>()
  let mode: 'open' | 'silent' | 'hang-up' = 'open'
  let cutOn: string | null = null
  let accepted = 0
  let turn = 0
  let delay = 0
  let heldBytes: (() => void)[] | null = null
  let heldConnections: (() => void)[] | null = null
  const delayed: { at: number; step: () => void }[] = []

  function choose() {
    if (typeof target === 'function') return target()
    return Array.isArray(target) ? target[turn++ % target.length] : target
  }

  /** Bytes, ends and closes all pass here, so they keep their order. */
  function pass(step: () => void) {
    if (mode === 'silent') return
    if (heldBytes) heldBytes.push(step)
    else if (delay === 0 && delayed.length === 0) step()
    else if (delayed.push({ at: performance.now() + delay, step }) === 1) setTimeout(passDelayed, delay)
  }

  function passDelayed() {
    while (delayed.length > 0 && delayed[0].at <= performance.now()) delayed.shift().step()
    if (delayed.length > 0) setTimeout(passDelayed, delayed[0].at - performance.now())
  }

  function forward(client: Socket) {
    if (client.destroyed) return
    const { port } = choose()
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true })
    let isCut = false
    clients.set(client, port)
    sockets.add(upstream)
    upstream.on('error', () => {}).on('close', () => sockets.delete(upstream))
    client.on('data', (data) => {
      isCut ||= cutOn !== null && data.includes(cutOn)
    })
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      from.on('data', (data) => (isCut && from === upstream ? to.destroy() : pass(() => to.write(data))))
      from.on('end', () => pass(() => to.end()))
      from.on('close', () => pass(() => to.destroySoon()))
    }
    if (client.readableEnded) upstream.end()
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    accepted++
    if (mode === 'hang-up') return client.destroy()
    clients.set(client, 0)
    sockets.add(client)
    client.on('error', () => {}).on('end', () => clients.delete(client))
    client.on('close', () => sockets.delete(client) && clients.delete(client))
    if (heldConnections) heldConnections.push(() => forward(client))
    else forward(client)
  })
  await new Promise<void>((resolve) => server.listen(port, '127.0.0.1', resolve))

  const dropAll = () => {
    for (const socket of sockets) socket.destroy()
  }
  return {
    port,
    url: urlFor(port),
    /** Connections that the client has not hung up: all, or those that lead to one server. */
    connections: (to?: Address) => [...clients.values()].filter((port) => !to || port === to.port).length,
    /** Connections that were ever made to it. */
    accepted: () => accepted,
    /** Drops everything, and closes nothing. */
    silence() {
      mode = 'silent'
    },
    /** Accepts and hangs up, like a load balancer with no backend. */
    hangUp() {
      mode = 'hang-up'
      dropAll()
    },
    restore() {
      mode = 'open'
      dropAll()
    },
    /** Passes nothing on, in either direction, until `deliver`. Nothing is lost. */
    hold() {
      heldBytes ??= []
    },
    deliver() {
      const steps = heldBytes ?? []
      heldBytes = null
      for (const step of steps) pass(step)
    },
    /** Accepts new connections and leaves them unanswered until `admit`, like a server that is resuming. */
    holdNew() {
      heldConnections ??= []
    },
    admit() {
      const waiting = heldConnections ?? []
      heldConnections = null
      for (const start of waiting) start()
    },
    /** Each way, so a round trip takes twice this. */
    delay(milliseconds: number) {
      delay = milliseconds
    },
    /** Lets a message with this text reach the server, and cuts the connection instead of passing on the answer. */
    cutAnswerTo(text: string | null) {
      cutOn = text
    },
    /** Sends new connections elsewhere. Open ones stay where they are. */
    retarget(next: Target) {
      target = next
      turn = 0
    },
    dropAll,
    async close() {
      dropAll()
      await new Promise((resolve) => server.close(resolve))
    },
  }
}

export type Relay = Awaited<ReturnType<typeof startRelay>>
