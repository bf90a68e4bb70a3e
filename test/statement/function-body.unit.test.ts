import { expect, test } from 'vitest'
import { readBody } from '../../src/sql/function-body.js'

test.each([
  ['begin new.updated_at := now(); return new; end', ['updated_at']],
  ['BEGIN NEW."Seen" = now(); NEW.n =-1; RETURN NEW; END;', ['Seen', 'n']],
  [
    'declare _at timestamptz := now(); begin if new is distinct from old then new.at := _at; end if; return new; end',
    ['at'],
  ],
  [
    'begin new.day := extract(day from now()); new.k := case when true then 1 else 2 end; return new; end',
    ['day', 'k'],
  ],
  ["begin case tg_op when 'INSERT' then new.a := 1; else new.b := 1; end case; return new; end", ['a', 'b']],
  ['begin if case when true then true end then new.a := 1; end if; return new; end', ['a']],
  ['begin old.id := 1; return old; end', ['id']],
  ['begin new := old; return new; end', null],
  ['begin touch.new := old; return new; end', null],
  ['declare copy record; begin copy := new; return copy; end', null],
  ['declare new record := row(1); begin return new; end', null],
])('%s touches no table', (source, assigns) => {
  expect(readBody(source)).toMatchObject({ mayTouchTables: false, assigns })
})

test.each([
  'begin insert into log values (1); return new; end',
  'begin new.n := count(*) from items; return new; end',
  'begin new.n := (table one); return new; end',
  'begin select 1 into new.id; return new; end',
  'declare n alias for new; begin n := old; return new; end',
  'begin if true then notify changes; end if; return new; end',
  'begin lock items; return new; end',
  "begin return query execute 'anything'; end",
  'begin new.tags[1] := 1; return new; end',
  'select distinct from items',
  String.raw`begin raise 'it\'s'; delete from items; --'
  end`,
])('%s may', (source) => {
  expect(readBody(source).mayTouchTables).toBe(true)
})
