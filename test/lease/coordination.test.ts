import { expect, onTestFinished, test } from 'vitest'
import { connect, isOnReplica, sharedCluster, until } from '../support/index.js'

const cluster = sharedCluster({
  replicas: 1,
  schema: `create table accounts (id int primary key, balance int); insert into accounts values (1, 0);
    create table jobs (id int primary key); insert into jobs values (1)`,
})

const LOCKS = ['select pg_advisory_xact_lock(1)', 'select id from jobs for update skip locked']

const WAYS = {
  begin: (sql, lock, work) => sql.begin((tx) => tx.unsafe(lock).then(work)),
  'a reserved connection': async (sql, lock, work) => {
    const reserved = await sql.reserve()
    await reserved`begin`
    await reserved.unsafe(lock)
    return work().finally(() => reserved`commit`.then(() => reserved.release()))
  },
  'begin in a session': (sql, lock, work) => sql.session(() => WAYS.begin(sql, lock, work)),
}

test.each(LOCKS.flatMap((lock) => Object.keys(WAYS).map((way) => [lock, way])))(
  'after %j in %s, a read on the pool sees what the last holder committed, while the transaction is still open',
  async (lock, way) => {
    const sql = connect(cluster)
    const balance = async () => (await sql`select balance from accounts where id = 1`)[0].balance
    await until(() => isOnReplica(sql))
    await cluster.replicas[0].pauseReplay()
    onTestFinished(() => cluster.replicas[0].resumeReplay())
    const [deposited] = await cluster.primary.admin`update accounts set balance = balance + 1 returning balance`
    expect(await WAYS[way](sql, lock, balance)).toBe(deposited.balance)
  },
)
