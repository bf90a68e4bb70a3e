import { beforeEach } from 'vitest'
import { ONLY_POSTGRES_JS } from './suites.js'

beforeEach(({ task, skip }) => skip(ONLY_POSTGRES_JS.test(task.name), 'pg has no such member'))
