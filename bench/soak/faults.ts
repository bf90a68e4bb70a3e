import { setTimeout as pause } from 'node:timers/promises'
import type { Cluster } from '../../test/harness/cluster.js'
import type { Names } from './layouts.js'

/**
 * The faults of a soak. Any one standby confirms a commit, and the one that has received most is promoted,
 * so no acknowledged write may vanish.
 */
export function createFaults(cluster: Cluster, relays, random: () => number) {
  let { primary } = cluster
  const standbys = () => cluster.servers.filter((server) => server !== primary)
  const anyOf = <T>(choices: T[]) => choices[Math.floor(random() * choices.length)]
  const relayOf = (server) => relays[cluster.servers.indexOf(server)]
  const aWhile = () => pause(300 + random() * 1700)

  const names: Names = { writer: relayOf(primary), readers: standbys().map(relayOf) }
  const moveNames = () => Object.assign(names, { writer: relayOf(primary), readers: standbys().map(relayOf) })

  const during = (choose, start, end) => async () => {
    const server = choose()
    await start(server)
    await aWhile()
    await end(server)
  }
  const anyStandby = () => anyOf(standbys())

  async function promote() {
    const old = primary
    await old.kill()
    const received = (server) =>
      server.admin`select greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) - '0/0' as position`
    const [first, second] = standbys()
    const [[left], [right]] = await Promise.all([received(first), received(second)])
    const [heir, follower] = Number(left.position) >= Number(right.position) ? [first, second] : [second, first]
    await heir.promote()
    primary = heir
    // The names follow a while later.
    const moved = aWhile().then(moveNames)
    await follower.follow(heir)
    // The old primary comes back as it was, writable, before it is rebuilt as a standby.
    await old.start()
    await Promise.all([aWhile(), moved])
    await old.kill()
    await follower.catchUpWith(heir)
    await follower.stop()
    cluster.rebuild(old, follower)
    await Promise.all([old.start(), follower.start()])
  }

  const faults = {
    'kill a standby': during(
      anyStandby,
      (server) => server.kill(),
      (server) => server.start(),
    ),
    'pause a standby': during(
      anyStandby,
      (server) => server.pauseReplay(),
      (server) => server.resumeReplay(),
    ),
    'silence a standby': during(
      anyStandby,
      (server) => relayOf(server).silence(),
      (server) => relayOf(server).restore(),
    ),
    'silence the primary': during(
      () => primary,
      (server) => relayOf(server).silence(),
      (server) => relayOf(server).restore(),
    ),
    'crash the primary': during(
      () => primary,
      (server) => server.kill(),
      (server) => server.start(),
    ),
    'hold back the network': during(
      () => relays,
      (all) => all.map((relay) => relay.hold()),
      (all) => all.map((relay) => relay.deliver()),
    ),
    "crash a standby's backend": () => anyStandby().crashBackend(),
    'add the primary to the readers': during(
      () => primary,
      (server) => names.readers.push(relayOf(server)),
      moveNames,
    ),
    'cut every connection to a node': async () => relayOf(anyOf(cluster.servers)).dropAll(),
    'promote a standby': promote,
  }

  let deck: string[] = []
  return {
    names,
    primary: () => primary,
    addRedis(redis) {
      faults['freeze Redis'] = during(() => redis, redis.freeze, redis.thaw)
      faults['restart Redis, empty'] = during(() => redis, redis.kill, redis.start)
    },
    /** Runs each kind once, in a random order, before any runs again. */
    async next() {
      if (deck.length === 0) deck = Object.keys(faults)
      const [name] = deck.splice(Math.floor(random() * deck.length), 1)
      await faults[name]()
      for (const standby of standbys()) await standby.catchUpWith(primary)
      return name
    },
  }
}
