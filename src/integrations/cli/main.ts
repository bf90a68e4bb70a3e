#!/usr/bin/env node
import { parseArgs } from 'node:util'
import { ignore, summarize } from '../../base/errors.js'
import { parseUrl } from '../../base/options/url.js'
import type { Route } from '../../client/types.js'
import { connect } from '../../drivers/postgres-js/client/connect.js'
import type { ResolverSql } from '../../drivers/postgres-js/client/types.js'
import { routeOffline } from './offline-route.js'
import { statusTable } from './table.js'

const USAGE = `Usage:
  postgres-resolver status [--json] [<url>...]
  postgres-resolver route [--json] "<sql>" [<url>...]

Without URLs it reads DATABASE_URL and REPLICA_URLS, a list separated by spaces or commas.
Exit code: 0 when healthy, 1 when not, 2 for a mistake in the command.`

const QUIET = { debug: ignore, info: ignore, warn: ignore, error: ignore }

function urlsFromEnvironment(): string[] {
  const { DATABASE_URL = '', REPLICA_URLS = '' } = process.env
  // A comma also separates the hosts inside one URL.
  return `${DATABASE_URL} ${REPLICA_URLS}`.split(/[\s,]+(?=[a-z]+:\/\/)|\s+/i).filter(Boolean)
}

async function withClient<T>(urls: readonly string[], use: (sql: ResolverSql) => Promise<T>): Promise<T> {
  for (const [index, url] of urls.entries()) parseUrl(url, `URL ${index + 1}`)
  const sql = connect({ nodes: urls, logger: QUIET }, undefined)
  try {
    return await use(sql)
  } finally {
    await sql.end({ timeout: 0 })
  }
}

async function status(urls: readonly string[], json: boolean): Promise<number> {
  if (urls.length === 0) throw new Error('status needs a URL, or DATABASE_URL in the environment.')
  const { healthy, nodes } = await withClient(urls, async ({ cluster }) => {
    const first = await cluster.ping()
    // After a promotion, a standby takes a moment to show that it follows the new primary.
    for (let round = 0; round < 10 && !cluster.status().healthy && first.nodes.every(({ alive }) => alive); round++) {
      await new Promise((resolve) => setTimeout(resolve, 100))
    }
    return cluster.status()
  })
  console.log(
    json ? JSON.stringify({ healthy, nodes }, null, 2) : statusTable({ healthy, nodes, primaryReads: {} }).join('\n'),
  )
  return healthy ? 0 : 1
}

async function route(text: string | undefined, urls: readonly string[], json: boolean): Promise<number> {
  if (!text) throw new Error('route needs a statement, in quotes.')
  const answer: Route = urls.length > 0 ? await withClient(urls, (sql) => sql.route(text)) : await routeOffline(text)
  console.log(json ? JSON.stringify(answer, null, 2) : `${answer.target}: ${answer.reason}`)
  return 0
}

async function main(): Promise<number> {
  // A statement may open with a `--` comment, which is not an option.
  const isOption = (arg: string): boolean => /^--?[a-z-]+$/.test(arg)
  const args = process.argv.slice(2)
  const { values } = parseArgs({
    args: args.filter(isOption),
    options: { json: { type: 'boolean' }, help: { type: 'boolean', short: 'h' } },
  })
  const [command, ...rest] = args.filter((arg) => !isOption(arg))
  const orEnvironment = (urls: string[]): string[] => (urls.length > 0 ? urls : urlsFromEnvironment())
  if (values.help) {
    console.log(USAGE)
    return 0
  }
  if (command === 'status') return status(orEnvironment(rest), values.json === true)
  if (command === 'route') return route(rest[0], orEnvironment(rest.slice(1)), values.json === true)
  throw new Error('the command is status or route.')
}

process.exitCode = await main().catch((error) => {
  console.error(`postgres-resolver: ${summarize(error)}\n\n${USAGE}`)
  return 2
})
