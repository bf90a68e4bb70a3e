import { until } from '../../harness/until.js'
import { observed } from '../replay.js'
import type { Dice } from './dice.js'

/** What a scenario is given. The replica is paused, and has everything from before. */
export interface Stage {
  sql
  /** A plain client, which stands for another process. */
  other
  dice: Dice
  /** Runs a random write on a client, and resolves even if it fails. */
  write(client): Promise<unknown>
  /** Holds these reads, and random ones near these tables, against the primary. */
  check(tables: string[], reads?: string[]): Promise<void>
  /** Lets the replica catch up, and pauses it again. */
  catchUp(): Promise<void>
}

/** Beside the random tables, and reached by no random statement. */
export const SCENARIO_DDL = `
  create table notes (id int primary key, a int, s text, words tsvector);
  create trigger words before insert or update on notes for each row execute function tsvector_update_trigger(words, 'pg_catalog.simple', s);
  insert into notes select n, n, 'first' from generate_series(1, 4) n;
  create table tickets (id serial);
  create function switch_audit() returns void language plpgsql as $$ begin
    if exists (select from pg_trigger where tgrelid = 'tickets'::regclass) then execute 'drop trigger audit on tickets';
    else execute 'create trigger audit after insert on tickets execute function audit()'; end if;
  end $$;`

/** Its result shows the rows' ids, as an application's list does. */
const list = (table: string, condition: string, columns = 'id, a') =>
  `select pg_is_in_recovery() as standby, ${columns} from ${table} where ${condition}`

const row = (table: string, id: number) => observed(`select r::text from ${table} r where id = ${id}`)

const LOCKS = [
  'select pg_advisory_xact_lock(1)',
  'select from notes limit 1 for update skip locked',
  'lock notes in share mode',
  'update notes set a = a where id = 1 and a > 0',
]

/**
 * Each ends in a state where every read has to give the primary's answer: whatever the other process has written, this
 * one has since written too, or has taken a lock.
 */
export const SCENARIOS: Record<string, (stage: Stage) => Promise<void>> = {
  async "another process's row"({ sql, other, dice, check }) {
    const [id, a] = [1 + dice.below(9), 1 + dice.below(4)]
    await other`insert into t0 (id, a) values (${id}, ${a}) on conflict (id) do update set a = excluded.a`
    await sql`update t0 set v = ${1 + dice.below(4)} where id = ${id}`
    await check(['t0'], [list('t0', `a = ${a}`, 'id, v')])
  },

  async 'a lock in an open transaction'({ sql, other, dice, write, check }) {
    await write(other)
    await other`update t0 set v = v % 4 + 1`
    await sql.begin(async (tx) => {
      await tx.unsafe(dice.pick(LOCKS))
      await check(['t0'])
    })
  },

  async 'writes in an open transaction'({ sql, write, check }) {
    const tables = []
    await sql
      .begin(async (tx) => {
        tables.push(await write(tx))
        await check(tables)
        tables.push(await write(tx))
      })
      .catch(() => {})
    await check(tables)
  },

  async 'a stock trigger'({ sql, other, dice, check }) {
    const [id, word] = [1 + dice.below(4), `word${dice.below(1000)}`]
    const matches = `words @@ to_tsquery('simple', '${word}')`
    await sql`update notes set s = ${word} where id = ${id}`
    await check(['notes'], [list('notes', matches), list('notes', `id = ${(id % 4) + 1} or ${matches}`)])
    // Testing the column that the trigger changes is a claim.
    await other`update t0 set v = v % 4 + 1`
    await sql.unsafe(`update notes set s = 'claimed' where id = ${id} and ${matches}`)
    await check(['t0'])
  },

  async 'a result in batches'({ sql, dice, check }) {
    const text = dice.pick(['update notes set a = a % 4 + 1 returning id', 'update t0 set v = v % 4 + 1 returning id'])
    await sql.unsafe(text).cursor(1 + dice.below(3), () => {})
    await check(
      ['t0'],
      [1, 2, 3, 4].flatMap((id) => [row('notes', id), row('t0', id)]),
    )
  },

  async 'DDL through sql.primary'({ sql, dice, check, catchUp }) {
    await sql`insert into tickets select from generate_series(1, 3)`
    await until(async () => (await sql.route('insert into tickets default values')).footprint)
    await check(['t0'])
    await catchUp()
    await sql.primary.unsafe(
      dice.pick(['truncate tickets restart identity', "select setval('tickets_id_seq', 1)", 'select switch_audit()']),
    )
    await catchUp()
    await sql`insert into tickets default values`
    await check(['t0'], [row('tickets', 1), row('tickets', 2)])
  },
}
