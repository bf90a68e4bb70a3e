import { expect, test } from 'vitest'
import { assignOption, tap } from '../../src/drivers/postgres-js/taps.js'

test('a tapped option is heard whatever the user assigns to it, and gives what the user gave', () => {
  const [settings, heard] = [{ max_lifetime: 5, onclose: undefined, max: 1 }, []]
  tap(settings, 'max_lifetime', () => heard.push('opened'))
  tap(settings, 'onclose', (id) => heard.push(id))
  expect([settings.max_lifetime(), settings.onclose(1)]).toEqual([5, undefined])

  assignOption(settings, 'onclose', (id, error) => `${id} ${error}`)
  assignOption(settings, 'max_lifetime', null)
  assignOption(settings, 'max', 2)
  expect([settings.max_lifetime(), settings.onclose(2, 'lost'), settings.max]).toEqual([null, '2 lost', 2])
  expect(heard).toEqual(['opened', 1, 'opened', 2])
})
