import { readFileSync } from 'node:fs'
import { Registry } from 'prom-client'
import { expect, test } from 'vitest'
import { prometheus } from '../../src/integrations/metrics/prometheus.js'
import { freePort } from '../harness/ports.js'
import { connect, everyNodeUp, ownCluster, postgres, recordingLogger, until } from '../support/index.js'

function observe(sql) {
  const registry = new Registry()
  prometheus(sql, { registry })
  const lines = async () => (await registry.metrics()).replaceAll('postgres_resolver_', '').split('\n')
  const shows = (...wanted: string[]) =>
    until(async () => {
      expect(await lines()).toEqual(expect.arrayContaining(wanted))
      return true
    })
  return { registry, lines, shows }
}

const dashboard = JSON.parse(readFileSync('monitoring/grafana-dashboard.json', 'utf8'))
const EXPRESSIONS = {
  dashboard: dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)),
  alerts: readFileSync('monitoring/prometheus-alerts.yml', 'utf8').match(/(?<=expr:).*?(?=\n +(for|labels):)/gs),
}

/** The labels of each series that the adapter registers. Prometheus itself adds `job`. */
function labelsBySeries() {
  const metrics = observe(postgres({ host: '127.0.0.1' })).registry.getMetricsAsArray()
  return new Map(
    metrics.map(({ name, type, labelNames }) =>
      type === 'histogram' ? [`${name}_bucket`, [...labelNames, 'job', 'le']] : [name, [...labelNames, 'job']],
    ),
  )
}

test.each(Object.keys(EXPRESSIONS))('every metric and label in the %s exists', (file) => {
  const labelsOf = labelsBySeries()
  expect(EXPRESSIONS[file].length).toBeGreaterThan(8)
  for (const expression of EXPRESSIONS[file]) {
    const groupedBy = expression.match(/(?<=by \([\w, ]*)\w+/g) ?? []
    for (const [, name, selector = ''] of expression.matchAll(/(postgres_resolver_\w+)({.*?})?/g)) {
      const labels = [...groupedBy, ...(selector.match(/\w+(?=!?=)/g) ?? [])]
      expect(labelsOf.get(name), expression).toEqual(expect.arrayContaining(labels))
    }
    expect(expression).toContain('postgres_resolver_')
  }
})

test('the manual names every metric', () => {
  const page = readFileSync('docs/operations.md', 'utf8')
  const names = [...labelsBySeries().keys()].map((name) => name.replace(/^postgres_resolver_|_bucket$/g, ''))
  expect(names.filter((name) => !page.includes(`\`${name}\``))).toEqual([])
})

test('the metrics follow a cluster through a drain, a lost primary, a failover and a split brain', async () => {
  const cluster = await ownCluster()
  const [primary, heir, other] = cluster.servers
  const sql = connect(cluster, { health: { interval: 0.05 }, max_lag: 0.2 })
  const { lines, shows } = observe(sql)
  expect((await lines()).filter((line) => /^(has_primary|node_up|write_log)/.test(line))).toEqual([])

  await everyNodeUp(sql)
  await sql`select 1 /* route: primary */`
  await shows('has_primary 1', 'split_brain 0', 'failovers_total 0', 'primary_reads_total{reason="hint"} 1')

  await other.pauseReplay()
  await sql`insert into items default values`
  await shows('node_excluded{node="replica2",role="replica"} 1')
  await sql.cluster.drain('replica2')
  await shows('node_excluded{node="replica2",role="replica"} 0', 'node_drained{node="replica2",role="replica"} 1')

  await heir.catchUpWith(primary)
  await primary.kill()
  await shows('has_primary 0')
  await heir.promote()
  await shows('has_primary 1', 'failovers_total 1')
  await primary.start()
  await shows('split_brain 1', 'failovers_total 1')
})

test('the metrics show a write log that is down', async () => {
  const cluster = await ownCluster({ replicas: 1 })
  const sql = connect(cluster, { write_log: `redis://127.0.0.1:${await freePort()}`, logger: recordingLogger() })
  const { lines, shows } = observe(sql)
  await sql`table items`
  await shows('write_log_up 0')
  expect(await lines()).toContainEqual(expect.stringMatching(/^write_log_failures_total [1-9]/))
})
