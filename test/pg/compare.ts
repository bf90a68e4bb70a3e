import { expect } from 'vitest'
import { sharedCluster } from '../support/index.js'
import { bare, ending, ours } from './support.js'

const SCHEMA = `
  create function add_item() returns int language plpgsql as $$ begin insert into items (name) values ('f'); return 1; end $$;
  create function disguised() returns int language plpgsql stable as $$ begin return add_item(); end $$;
  create function noisy() returns int language plpgsql stable as $$ begin raise notice 'one'; return 1; end $$;
  create function enter(name text) returns void language plpgsql as $$ begin execute format('set app.tenant = %L', name); end $$;
  create table notes (tenant text, body text);
  insert into notes values ('a', 'of a'), ('b', 'of b'), ('c', 'of c');
  create view my_notes as select body from notes where tenant = current_setting('app.tenant', true);`

const FRESH_ITEMS = `
  set local role app;
  drop table if exists items;
  create table items (id serial primary key, name text);
  insert into items (name) values ('one'), ('two'), ('three')`

/** Leaves out only what differs from one run to the next. */
export function comparable(value) {
  if (Array.isArray(value)) return value.map(comparable)
  if (value instanceof Error) {
    const { client, length, ...fields } = value as Error & Record<string, unknown>
    return { class: value.constructor.name, message: value.message, ...fields }
  }
  if (value instanceof bare.Client) return 'a client'
  if (value?.constructor?.name !== 'Result') return value
  const { command, rowCount, oid, rows, fields } = value
  return { command, rowCount, oid, rows, fields: fields.map(({ tableID, ...field }) => field) }
}

/** A cluster for one file, and a function that runs a case on bare pg, on ours alone, and on ours with a replica. */
export function comparingSuite(options = {}) {
  const cluster = sharedCluster({ replicas: 1, schema: SCHEMA, ...options })

  async function observe(pg, extra, run) {
    const { primary, servers } = cluster
    await primary.admin.unsafe(FRESH_ITEMS)
    await cluster.caughtUp()
    const options = { connectionString: primary.url, ...extra }
    const cleanUps = []
    const closing = (pool) => ending(pool, (cleanUp) => cleanUps.push(cleanUp))
    const pool = (more) => closing(new pg.Pool({ ...options, ...more }))
    try {
      return comparable(await run({ pg, options, pool, closing, primary, servers, hasReplica: 'replicas' in extra }))
    } finally {
      for (const cleanUp of cleanUps) await cleanUp()
    }
  }

  /** Resolves to what all three saw. */
  async function expectSame(run) {
    const expected = await observe(bare, {}, run)
    expect(await observe(ours, {}, run), 'on one server').toEqual(expected)
    const replicas = cluster.replicas.map(({ port }) => ({ host: '127.0.0.1', port }))
    expect(await observe(ours, { replicas, max_wait: 5 }, run), 'with a replica').toEqual(expected)
    return expected
  }

  return { cluster, expectSame }
}
