import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { afterAll, describe, expect, test } from 'vitest'
import { ITEMS, sharedCluster } from '../support/index.js'
import { run } from '../support/processes.js'
import { pack } from './tarball.js'

// These tests install as a user does, with npm itself and outside the checkout, so they need the registry.

const cluster = sharedCluster({ replicas: 1, schema: ITEMS })
const root = mkdtempSync(join(tmpdir(), 'npm-install-'))
afterAll(() => rmSync(root, { recursive: true, force: true }))

const { version, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))

/** A repository of the tracked files as they are now. npm has to build it, since dist is not among them. */
function gitUrl() {
  const repository = join(root, 'repository')
  for (const file of execFileSync('git', ['ls-files', '-z'], { encoding: 'utf8' }).split('\0'))
    if (existsSync(file)) cpSync(file, join(repository, file))
  const git = (...args: string[]) => execFileSync('git', args, { cwd: repository, stdio: 'pipe' })
  git('init')
  git('add', '.')
  git('-c', 'user.name=test', '-c', 'user.email=test@example.invalid', 'commit', '--no-gpg-sign', '-m', 'All files')
  return `git+${pathToFileURL(repository)}`
}

const READ = 'select pg_is_in_recovery() as standby, count(*) from items'
/** Each prints whether a read ran on a standby. `module` is what it imports, and `options` are the resolver's. */
const PROGRAMS = {
  pg: (module: string, options: string) => `import pg from '${module}'
    const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, ${options} })
    console.log((await pool.query('${READ}')).rows[0].standby)
    await pool.end()`,
  postgres: (module: string, options: string) => `import postgres from '${module}'
    const sql = postgres(process.env.DATABASE_URL, { ${options} })
    console.log((await sql\`${READ}\`)[0].standby)
    await sql.end()`,
}
const ENTRY_POINTS = { pg: 'postgres-resolver/pg', postgres: 'postgres-resolver' }
/** The preload's reads must see every earlier write, and a busy machine may take longer than max_wait to prove that. */
const POSTGRES_RESOLVER_OPTIONS = '{"max_wait": 10}'

describe.each([
  ['a tarball', () => pack(root)],
  ['a git URL', gitUrl],
])('installed from %s', (name, source) => {
  const cwd = join(root, name.replaceAll(' ', '-'))
  const inProject = (command: string, ...args: string[]) =>
    run(command, args, {
      cwd,
      env: { DATABASE_URL: cluster.primary.url, REPLICA_URL: cluster.replicas[0].url, POSTGRES_RESOLVER_OPTIONS },
    })
  async function npm(...args: string[]) {
    const { code, stderr } = await inProject('npm', ...args, '--prefer-offline', '--no-audit', '--no-fund')
    expect(code, stderr).toBe(0)
  }

  test('the import, the preload and the command work beside only pg, and only postgres', {
    timeout: 600_000,
  }, async () => {
    mkdirSync(cwd)
    writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }')
    await npm('install', source())

    for (const [driver, other] of [
      ['pg', 'postgres'],
      ['postgres', 'pg'],
    ]) {
      await npm('install', `${driver}@${devDependencies[driver]}`)
      expect(existsSync(join(cwd, 'node_modules', other)), other).toBe(false)
      writeFileSync(
        join(cwd, 'imports.js'),
        PROGRAMS[driver](ENTRY_POINTS[driver], 'replicas: process.env.REPLICA_URL'),
      )
      writeFileSync(join(cwd, 'unmodified.js'), PROGRAMS[driver](driver, ''))

      const printing = (stdout: unknown) => ({ code: 0, stdout, stderr: '' })
      const node = (...args: string[]) => inProject(process.execPath, ...args)
      expect(await node('imports.js')).toEqual(printing('true\n'))
      expect(await node('unmodified.js')).toEqual(printing('false\n'))
      expect(await node('--import', 'postgres-resolver/register', 'unmodified.js')).toMatchObject({
        code: 0,
        stdout: 'true\n',
      })

      const command = (...args: string[]) => inProject(join(cwd, 'node_modules/.bin/postgres-resolver'), ...args)
      expect(await command('--version')).toEqual(printing(`${version}\n`))
      expect(await command('doctor')).toEqual(printing(expect.stringContaining('The set-up is sound')))
      expect(await command('status')).toEqual(printing(expect.stringMatching(/replica +up/)))
      expect(await command('route', 'table items')).toEqual(printing(expect.stringMatching(/^replica: /)))
      await npm('uninstall', driver)
    }
    expect(await inProject(join(cwd, 'node_modules/.bin/postgres-resolver'), 'doctor')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('no driver is installed'),
    })
  })
})
