#!/usr/bin/env node
import { parseArgs } from 'node:util'
import { summarize } from '../../base/errors.js'
import { replicaUrlsFrom, splitUrls } from '../../base/options/environment.js'
import { parseUrl } from '../../base/options/url.js'
import { VERSION } from '../../base/process-wide.js'
import { doctor } from './doctor/doctor.js'
import { formatReport } from './doctor/format.js'
import { loadDriver, settledStatus, withClient } from './driver.js'
import { routeOffline } from './offline-route.js'
import { statusTable } from './table.js'

const USAGE = `Usage:
  postgres-resolver doctor [--json] [<url>...]          check a set-up, and say how to cure what is wrong
  postgres-resolver status [--json] [<url>...]          show each node's role, state and lag
  postgres-resolver route [--json] "<sql>" [<url>...]   say where a statement would run, and why
  postgres-resolver --version

Give the primary's URL first. A redis:// URL names the write log, which doctor also checks.
Without URLs it reads DATABASE_URL, and REPLICA_URLS or else REPLICA_URL: a list separated by
spaces or commas. Further options, such as max_lag, come as JSON in POSTGRES_RESOLVER_OPTIONS.
Exit code: 0 when all is well, 1 when not, 2 for a mistake in the command.`

interface SetUp {
  /** The nodes' URLs, the primary's first. */
  readonly urls: readonly string[]
  readonly options: object
}

const isRedisUrl = (url: string): boolean => /^rediss?:\/\//i.test(url)

function readSetUp(args: readonly string[]): SetUp {
  const given = args.flatMap(splitUrls)
  const [writeLog, ...moreWriteLogs] = given.filter(isRedisUrl)
  if (moreWriteLogs.length > 0) throw new Error('give one Redis URL at most.')
  const listed = given.filter((url) => !isRedisUrl(url))
  const urls = listed.length > 0 ? listed : urlsFromEnvironment()
  for (const [index, url] of urls.entries()) parseUrl(url, `URL ${index + 1}`)
  return { urls, options: { ...optionsFromEnvironment(), ...(writeLog && { write_log: writeLog }) } }
}

function urlsFromEnvironment(): string[] {
  const [primaries, replicas] = [splitUrls(process.env.DATABASE_URL ?? ''), replicaUrlsFrom()]
  if (primaries.length === 0 && replicas.length > 0)
    throw new Error("DATABASE_URL is not set. Set it to the primary's URL, or give every URL, the primary's first.")
  return [...primaries, ...replicas]
}

function optionsFromEnvironment(): object {
  try {
    const options: unknown = JSON.parse(process.env.POSTGRES_RESOLVER_OPTIONS?.trim() || '{}')
    if (typeof options === 'object' && options !== null && !Array.isArray(options)) return options
  } catch {
    // The parser's message quotes the text, which may hold a password.
  }
  throw new Error('POSTGRES_RESOLVER_OPTIONS must be a JSON object, such as {"max_lag": 5}.')
}

function requireUrls(setUp: SetUp): SetUp {
  if (setUp.urls.length === 0) throw new Error('give a URL, or set DATABASE_URL.')
  return setUp
}

const clientOptions = ({ urls, options }: SetUp): object => ({ ...options, nodes: urls, write_log: undefined })

/** What a command prints, as data for `--json` and as text, and whether it exits with 0. */
interface Result {
  readonly data: object
  readonly text: string
  readonly isWell: boolean
}

const COMMANDS: Record<string, (args: readonly string[]) => Promise<Result>> = {
  async doctor(args) {
    const { urls, options } = requireUrls(readSetUp(args))
    const report = await doctor(await loadDriver(), urls, options)
    return { data: report, text: formatReport(report), isWell: report.sound }
  },

  async status(args) {
    const options = clientOptions(requireUrls(readSetUp(args)))
    const { healthy, nodes } = await withClient(await loadDriver(), options, settledStatus)
    return { data: { healthy, nodes }, text: statusTable({ nodes }).join('\n'), isWell: healthy }
  },

  async route([statement, ...args]) {
    if (!statement) throw new Error('route needs a statement, in quotes.')
    const setUp = readSetUp(args)
    const route =
      setUp.urls.length > 0
        ? await withClient(await loadDriver(), clientOptions(setUp), (client) => client.route(statement))
        : await routeOffline(statement)
    return { data: route, text: `${route.target}: ${route.reason}`, isWell: true }
  },
}

async function main(): Promise<number> {
  // A statement may open with a `--` comment, which is not an option.
  const isOption = (arg: string): boolean => /^--?[a-z-]+$/.test(arg)
  const args = process.argv.slice(2)
  const { values } = parseArgs({
    args: args.filter(isOption),
    options: {
      json: { type: 'boolean' },
      help: { type: 'boolean', short: 'h' },
      version: { type: 'boolean', short: 'v' },
    },
  })
  if (values.help || values.version) {
    console.log(values.help ? USAGE : VERSION)
    return 0
  }
  const [name = '', ...rest] = args.filter((arg) => !isOption(arg))
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined
  if (!command) throw new Error('the command is doctor, status or route.')
  const { data, text, isWell } = await command(rest)
  console.log(values.json ? JSON.stringify(data, null, 2) : text)
  return isWell ? 0 : 1
}

process.exitCode = await main().catch((error) => {
  console.error(`postgres-resolver: ${summarize(error)}\n\n${USAGE}`)
  return 2
})
