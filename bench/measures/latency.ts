import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { LOGIN } from '../../test/harness/server.js'
import { install, pack } from '../../test/release/tarball.js'
import { bare, driver, PACKAGE, resolver } from '../drivers.js'
import { Comparison, millisecondsOf } from '../rounds.js'
import { type Row, short, timeRow } from '../rows.js'
import { atEnd, benchCluster, endingWhatOpens, scaled } from '../setting.js'

const READ = 'select name, pg_is_in_recovery() as standby from accounts where id = $1'

/** Each side gives the milliseconds of one attempt. Their targets are multiples, so a control within 0.1 will do. */
async function row(measure: string, subject, baseline, rounds: number, atMost: number) {
  const sample = (side) => async () => ({ time: await side() })
  const sides = { subject: sample(subject), baseline: sample(baseline), control: sample(baseline) }
  await new Comparison().addSet(sides, 2)
  const comparison = await new Comparison().addSet(sides, Math.ceil(scaled(rounds)))
  const times = ['subject', 'baseline'].map((side) => short(comparison.typical(side, 'time')))
  return timeRow(`${measure}, ${driver.name}`, comparison, { atMost }, 0.1, { ms: times.join(' against ') })
}

/** Gives a function that times a new process from its import to its first read, with the library installed as users have it. */
function inNewProcesses(url: string) {
  const root = mkdtempSync(join(tmpdir(), 'startup-'))
  atEnd(() => rmSync(root, { recursive: true }))
  const write = install(pack(root), root, [driver.packages.bare], PACKAGE)
  const options = 'JSON.parse(process.argv[3])'
  const read =
    PACKAGE === 'pg'
      ? `new driver.Pool({ connectionString: '${url}', ...${options} }).query('${READ}', [1])`
      : `driver('${url}', ${options}).unsafe('${READ}', [1])`
  const script = write(
    'main.js',
    `const start = performance.now()
    const { default: driver } = await import(process.argv[2])
    await ${read}
    process.stdout.write(String(performance.now() - start))
    process.exit()`,
  )
  return (name: string, options = {}) => Number(execFileSync(process.execPath, [script, name, JSON.stringify(options)]))
}

export async function* startup(): AsyncGenerator<Row> {
  const cluster = await benchCluster()
  // The harness's verifier makes logins cheaper than a real one, and logins are much of what is measured here.
  await cluster.primary.admin.unsafe(
    `set password_encryption = 'scram-sha-256'; alter role ${LOGIN.user} password '${LOGIN.password}'`,
  )
  await cluster.caughtUp()
  const firsts = { read: (client) => driver.query(client, READ, [1]), notify: driver.notify }
  for (const [name, first] of Object.entries(firsts)) {
    const onNew = (open) => () => endingWhatOpens(() => millisecondsOf(() => first(open())))
    const [ours, plain] = [onNew(() => resolver(cluster)), onNew(() => bare(cluster.primary))]
    yield await row(`a new client's first ${name}`, ours, plain, 36, 3)
  }

  const timeOf = inNewProcesses(cluster.primary.url)
  const ours = () => timeOf(driver.packages.ours, { replicas: [cluster.replicas[0].url] })
  yield await row('import to the first read, in a new process', ours, () => timeOf(driver.packages.bare), 12, 2.5)
}
