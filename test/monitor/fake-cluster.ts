import { parsePolicy } from '../../src/base/options/schema.js'
import { Telemetry } from '../../src/base/telemetry/telemetry.js'
import { createCluster } from '../../src/cluster/create-cluster.js'
import { QUESTIONS } from '../../src/cluster/wal/questions.js'

/** A clock that moves only when it is told to. */
function manualClock() {
  const timers = new Set<{ at: number; callback: () => void; interval?: number }>()
  let time = 1000
  const add = (timer) => timers.add(timer) && timer
  const flush = () => new Promise((resolve) => setImmediate(resolve))
  return {
    now: () => time,
    runningTime: () => time,
    later: (delay, callback) => add({ at: time + Math.max(1, delay), callback }),
    every: (interval, callback) => add({ at: time + interval, callback, interval }),
    cancel: (timer) => timers.delete(timer),
    afterInput: (callback) => callback(),
    watchStalls: () => () => {},
    async advance(milliseconds: number) {
      const end = time + milliseconds
      for (await flush(); ; await flush()) {
        const [next] = [...timers].filter(({ at }) => at <= end).sort((left, right) => left.at - right.at)
        if (!next) break
        time = next.at
        if (next.interval) next.at += next.interval
        else timers.delete(next)
        next.callback()
      }
      time = end
    },
  }
}

const errorWith = (code: string, fields = {}) => Object.assign(new Error(code), { code, ...fields })

const FAULTS = {
  refusing: () => errorWith('ECONNREFUSED'),
  'wrong password': () => errorWith('28P01', { severity: 'FATAL' }),
}

/**
 * A server behind a fake driver. Each of its connections runs statements in order, and `select slow` takes 5 s. Its pool
 * lends no connection until `openInPool` has given it one, which answers in any state of the server.
 */
function fakeServer(name: string, clock) {
  const server = { state: 'up', standby: name !== 'primary', logins: [] as number[], probes: [] as number[] }
  const silenced = []
  /** Ends a silence, and answers what was sent during it. */
  function resume() {
    server.state = 'up'
    for (const answer of silenced.splice(0)) answer()
  }
  function row(text: string) {
    const { standby } = server
    const own = standby ? { replayedLsn: '0/100' } : { walTimeline: '1', insertedLsn: '0/100', flushedLsn: '0/100' }
    const facts = { standby: standby ? 't' : 'f', instance: name, systemId: '1', controlTimeline: '1', ...own }
    const asked = text.includes(QUESTIONS.systemId)
      ? Object.keys(QUESTIONS)
      : ['standby', 'instance', 'insertedLsn', 'flushedLsn']
    return asked.map((question) => ({ pageSize: '8192', segmentSize: '65536', ...facts })[question] ?? null)
  }
  async function answer(text: string) {
    if (FAULTS[server.state]) throw FAULTS[server.state]()
    if (server.state === 'silent') await new Promise((resolve) => silenced.push(resolve))
    if (text === 'select slow') await new Promise((resolve) => clock.later(5000, resolve))
    else if (text) server.probes.push(clock.now())
    return [row(text)]
  }
  function openControlConnection() {
    server.logins.push(clock.now())
    const pending = new Set<(error) => void>()
    let queue = Promise.resolve()
    const run = (text) =>
      new Promise((resolve, reject) => {
        pending.add(reject)
        queue = queue.then(() => answer(text).then(resolve, reject))
      })
    return {
      closed: false,
      run,
      runOften: run,
      close(error = errorWith('CONNECTION_CLOSED')) {
        this.closed = true
        for (const reject of pending) reject(error)
      },
    }
  }
  let watcher = null
  let lend = null
  const pooled = new Promise((resolve) => (lend = resolve))
  function openInPool() {
    watcher.onConnection(null, null)
    lend({ run: async (text) => [row(text)], release() {} })
  }
  function openPool(given) {
    watcher = given
    return { end: async () => {}, reserve: () => pooled }
  }
  const endpoint = {
    address: { host: name, port: 5432, database: 'app' },
    limits: { connections: 10, connectTimeout: 30_000, idleTimeout: Number.POSITIVE_INFINITY },
    connectionError: errorWith,
    openControlConnection,
    openPool,
    withLoginOf: () => endpoint,
  }
  const spec = { key: name, name, declared: name, weight: 1, balanced: false, endpoint }
  return Object.assign(server, { spec, openInPool, resume })
}

/** The real cluster and monitor over a primary and a replica that are fakes. */
export function fakeCluster(options = {}) {
  const clock = manualClock()
  const [primary, replica] = ['primary', 'replica'].map((name) => fakeServer(name, clock))
  const warnings: string[] = []
  const ignore = () => {}
  const logger = { debug: ignore, info: ignore, error: ignore, warn: (_, message) => warnings.push(message) }
  const policy = parsePolicy(options)
  const config = { policy, nodes: [primary.spec, replica.spec], discover: null, monitored: true }
  const { cluster, monitor } = createCluster({ config, telemetry: new Telemetry(logger), clock })

  /** Lets time pass while the client is in use. */
  async function useFor(seconds: number) {
    for (let left = seconds * 1000; left > 0; left -= 500) {
      monitor.wake()
      await clock.advance(Math.min(left, 500))
    }
  }
  return { cluster, policy, clock, primary, replica, warnings, useFor }
}
