import { expect, test } from 'vitest'
import { outlineOf } from '../../src/sql/outline.js'
import { settingChangesOf } from '../../src/sql/setting-changes.js'

test.each([
  [
    "SET client_min_messages TO warning;SET TIME ZONE INTERVAL '+00:00' HOUR TO MINUTE;",
    'client_min_messages timezone',
  ],
  ['set session "App".tenant = 1; set role tenant; set schema \'a\'', 'app.tenant role search_path'],
  ['reset time zone; reset app.tenant; reset all', '-timezone -app.tenant -null'],
  ["select set_config($1, $2::text, $3) as a, pg_catalog.set_config('b.c', '', false)", 'app.id b.c'],
  ['set local app.tenant = 1', null],
  ['set app.tenant = 1; select 1', null],
  ['set session authorization tenant', null],
  ['set session characteristics as transaction read only', null],
  ['set default_transaction_isolation = serializable', null],
  ["select set_config('a.b', 'c', true), set_config('a.c', 'c', false)", null],
  ["select set_config('a.b', next_id(), false)", null],
  ["select set_config('a.b', v, false) from t", null],
  ["select set_config($2, 'c', false)", null],
])('%s changes %s', (text, expected) => {
  const changes = settingChangesOf({ text, outline: outlineOf(text) }, (position) => ['APP.id', 7, false][position - 1])
  expect(changes?.map(({ name, isReset }) => `${isReset ? '-' : ''}${name}`).join(' ') ?? null).toBe(expected)
})
