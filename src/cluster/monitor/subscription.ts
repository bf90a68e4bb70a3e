import type { ControlConnection } from '../../base/driver/port.js'
import { summarize } from '../../base/errors.js'
import type { Cluster } from '../cluster.js'
import type { Node, Subscription } from '../node.js'
import { isRefusal, parseProgress } from '../wal/questions.js'

/**
 * Tells a subscriber of this primary from any other writable server. An ordinary role may not read a subscription's
 * connection string. So the primary must have a slot of the subscription's name in this database, and the subscriber's
 * position must lie between that slot's and the end of the primary's WAL.
 */

/** PostgreSQL 13 hides `pg_subscription.oid`, so workers are matched by name, and to this database by their tables. */
const WORKERS = `select distinct on (s.subname) s.subslotname, w.pid, w.received_lsn, w.latest_end_lsn,
    pg_catalog.date_part('epoch', pg_catalog.now() - w.latest_end_time) * 1000,
    w.subid in (select srsubid from pg_catalog.pg_subscription_rel where srsubstate not in ('r', 's'))
  from pg_catalog.pg_subscription s
  join pg_catalog.pg_database d on d.oid = s.subdbid and d.datname = pg_catalog.current_database()
  join pg_catalog.pg_stat_subscription w
    on w.subname = s.subname and w.subid in (select srsubid from pg_catalog.pg_subscription_rel)
  order by s.subname, w.relid nulls first, w.received_lsn nulls last`

const SLOTS = `select slot_name, active, confirmed_flush_lsn from pg_catalog.pg_replication_slots
  where database = pg_catalog.current_database()`

const END_OF_WAL = 'select pg_catalog.pg_current_wal_lsn()'

const OTHER_PUBLISHER = 'its subscription is not to this primary, so it holds other data. Correct its address'
const STOPPED = "its subscription has stopped applying changes. Enable it, or look for the error in that server's log"
const UNHEARD = 'its subscription has received nothing since it started'
const COPYING = 'its subscription is still copying tables'

/** A subscription's apply worker. The process id and the positions are null while the worker is not running. */
interface Worker {
  readonly slot: string
  readonly processId: string | null
  /** The position of the latest message, which is set before the message is applied. */
  readonly received: number | null
  /** The position of the latest keepalive. Everything before it has been applied. */
  readonly applied: number | null
  readonly keepaliveAge: number | null
  readonly isCopying: boolean
}

/** Updates `node.subscription`. While no primary answers, the earlier verdict stands. */
export async function checkSubscription(node: Node, cluster: Cluster): Promise<void> {
  const { control, generation } = node
  if (control === null) return
  const subscription = await examine(node, control, cluster).catch((error: unknown): Subscription => {
    if (!isRefusal(error)) throw error
    return rejected(`its subscription cannot be checked (${summarize(error)}). Let the role read that`)
  })
  if (subscription && node.generation === generation) node.subscription = subscription
}

async function examine(node: Node, control: ControlConnection, cluster: Cluster): Promise<Subscription | null> {
  const { generation, writers } = cluster.topology
  const askedAt = cluster.clock.now()
  const known = node.subscription
  if (known?.state === 'applying' && known.verifiedIn === generation) {
    const workers = (await workersOn(control)).filter(({ processId }) => known.processIds.includes(processId))
    const latest = applying(workers, generation, askedAt)
    // After the last commit of a burst the publisher may send no keepalive. Only its slot then shows what was applied.
    const lacksKeepalive = latest.received === known.received && known.applied < latest.received
    const isUnchanged = workers.length === known.processIds.length && !workers.some(({ isCopying }) => isCopying)
    if (isUnchanged && !lacksKeepalive) return { ...latest, applied: Math.max(latest.applied, known.applied) }
  }

  let verdict: Subscription | null = null
  for (const { control: primary } of writers) {
    if (primary) verdict = await verify(control, primary, generation, askedAt)
    if (verdict?.state === 'applying') break
  }
  return verdict
}

async function verify(
  subscriber: ControlConnection,
  primary: ControlConnection,
  generation: number,
  askedAt: number,
): Promise<Subscription> {
  // The positions only rise, so the three must be read in this order.
  const slots = new Map(
    (await primary.run(SLOTS)).map(([name, active, lsn]) => [
      name,
      { isActive: active === 't', lsn: parseProgress(lsn) },
    ]),
  )
  const workers = (await workersOn(subscriber)).filter(({ slot }) => slots.has(slot))
  const endOfWal = parseProgress((await primary.run(END_OF_WAL))[0]?.[0]) ?? 0

  if (workers.length === 0) return rejected(OTHER_PUBLISHER)
  if (workers.some(({ processId }) => processId === null)) return rejected(STOPPED)
  // An idle publisher may send a restarted worker nothing for half of `wal_sender_timeout`.
  if (workers.some(({ received }) => received === null)) return rejected(UNHEARD)
  const confirmed = ({ slot }: Worker): number => slots.get(slot)?.lsn ?? 0
  const readsItsSlot = (worker: Worker): boolean =>
    slots.get(worker.slot)?.isActive === true &&
    confirmed(worker) <= (worker.received ?? 0) &&
    (worker.received ?? 0) <= endOfWal
  if (!workers.every(readsItsSlot)) return rejected(OTHER_PUBLISHER)
  if (workers.some(({ isCopying }) => isCopying)) return rejected(COPYING)
  return applying(
    workers.map((worker) => ({ ...worker, applied: Math.max(worker.applied ?? 0, confirmed(worker)) })),
    generation,
    askedAt,
  )
}

async function workersOn(subscriber: ControlConnection): Promise<Worker[]> {
  return (await subscriber.run(WORKERS)).map(([slot, processId = null, received, applied, age, isCopying]) => ({
    slot: slot ?? '',
    processId,
    received: parseProgress(received),
    applied: parseProgress(applied),
    keepaliveAge: parseProgress(age),
    isCopying: isCopying === 't',
  }))
}

/** A database with several subscriptions to the primary is as far as the slowest. */
function applying(workers: Worker[], verifiedIn: number, askedAt: number): Subscription & { state: 'applying' } {
  return {
    state: 'applying',
    verifiedIn,
    askedAt,
    processIds: workers.map(({ processId }) => processId),
    received: Math.min(...workers.map(({ received }) => received ?? 0)),
    applied: Math.min(...workers.map(({ applied }) => applied ?? 0)),
    keepaliveAge: Math.max(...workers.map(({ keepaliveAge }) => keepaliveAge ?? 0)),
  }
}

const rejected = (reason: string): Subscription => ({ state: 'rejected', reason })
