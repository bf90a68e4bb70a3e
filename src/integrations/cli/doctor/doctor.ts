import type { Endpoint } from '../../../base/driver/port.js'
import { isDisabled } from '../../../base/options/environment.js'
import { checkWriteLog } from '../../../consistency/shared-log/redis.js'
import { type CommandDriver, settledStatus, withClient } from '../driver.js'
import {
  diagnoseAnyNode,
  diagnoseConnection,
  diagnoseDifferences,
  diagnoseLag,
  diagnosePrimary,
  diagnoseRelation,
  diagnoseStandby,
  diagnoseWriteLog,
  type Finding,
  isWritable,
  problem,
  warning,
} from './diagnose.js'
import { examine, findUnreadableTables, measureLag, type ReachedNode, type UnreachedNode } from './examine.js'

/** What was found of one node, of the write log, or of the set-up as a whole. */
export interface Section {
  readonly name: string
  /** Such as `replica, PostgreSQL 17.2, database shop, role app, caught up`. */
  readonly summary: string
  readonly findings: Finding[]
}

export interface Report {
  /** Whether no finding is a problem. */
  readonly sound: boolean
  readonly sections: readonly Section[]
}

type ExaminedNode = (ReachedNode | UnreachedNode) & { readonly endpoint: Endpoint }

const isReached = (node: ExaminedNode): node is ExaminedNode & ReachedNode => 'facts' in node
const hasProblem = ({ findings }: Section): boolean => findings.some(({ level }) => level === 'problem')

/** Checks a set-up. The first URL is meant to be the primary's, and `options` are the application's other options. */
export async function doctor(driver: CommandDriver, urls: readonly string[], options: object): Promise<Report> {
  const clientOptions = { ...options, primary: undefined, replicas: [], nodes: urls, write_log: undefined }
  const { policy } = driver.resolveConfig({ ...options, nodes: urls })
  const specs = driver.resolveConfig(clientOptions).nodes
  const nodes = await Promise.all(
    specs.map(async ({ endpoint }) => ({ ...(await examine(endpoint.label, endpoint)), endpoint })),
  )
  const writable = nodes.filter(isReached).filter(isWritable)
  const primary = writable.find(({ facts }) => facts.isSubscriber !== 't') ?? writable[0]

  const sections = await Promise.all(nodes.map((node) => checkNode(node, primary, policy.max_lag)))
  if (!sections.some(hasProblem) && nodes.length > 1) await addClientVerdicts(sections, driver, clientOptions)

  if (typeof policy.write_log === 'string') sections.push(await checkRedis(policy.write_log))

  const findings = [...diagnoseSetUp(nodes, primary)]
  const [first] = nodes
  if (primary && first && first !== primary && isReached(first))
    findings.unshift(diagnoseOrder(primary, await findsPrimary(driver, urls, options)))
  if (findings.length > 0) sections.push({ name: 'set-up', summary: '', findings })
  return { sound: !sections.some(hasProblem), sections }
}

async function checkNode(node: ExaminedNode, primary: ReachedNode | undefined, maxLag: number): Promise<Section> {
  if (!isReached(node)) return { name: node.name, summary: 'not connected', findings: [diagnoseConnection(node.error)] }
  const { name, facts, endpoint } = node
  const role = node === primary ? 'primary' : isWritable(node) ? 'writable' : 'replica'
  const summary = [role, `PostgreSQL ${facts.version}`, `database ${facts.database}`, `role ${facts.user}`]
  const findings = [...diagnoseAnyNode(node)]

  const relation = primary && node !== primary ? diagnoseRelation(node, primary) : null
  if (relation) findings.push(relation)
  else if (node === primary) findings.push(...diagnosePrimary(node))
  else findings.push(...diagnoseStandby(node, maxLag))

  if (primary && node !== primary && !relation) {
    try {
      const { user, flushedLsn } = primary.facts
      const unreadable = user && user !== facts.user ? await findUnreadableTables(endpoint, user) : null
      findings.push(...diagnoseDifferences(node, primary, unreadable))
      const lag = flushedLsn === null ? null : await measureLag(endpoint, Number(flushedLsn))
      const lagFinding = lag && diagnoseLag(lag, maxLag)
      summary.push(lag === null ? 'lag unknown' : lagFinding ? 'behind' : 'caught up')
      const isExplained = findings.some(({ check }) => ['paused', 'streaming', 'apply-delay'].includes(check))
      if (lagFinding && !isExplained) findings.push(lagFinding)
    } catch (error) {
      findings.push(diagnoseConnection(error))
    }
  }
  findings.sort((left, right) => Number(right.level === 'problem') - Number(left.level === 'problem'))
  return { name, summary: summary.join(', '), findings }
}

/** Asks a real client, which can tell what no single query can: that a standby follows a fork of the primary. */
async function addClientVerdicts(sections: Section[], driver: CommandDriver, options: object): Promise<void> {
  const { nodes } = await withClient(driver, options, settledStatus)
  for (const [index, { error, positions }] of nodes.entries()) {
    const findings = sections[index]?.findings ?? []
    if (error) {
      findings.unshift(
        problem('usable', `A client would not use this node: ${error}`, 'Look that reason up in docs/runbook.md.'),
      )
    } else if (!positions && !findings.some(({ check }) => ['logical-replica', 'lag', 'apply-delay'].includes(check))) {
      findings.push(
        warning(
          'freshness',
          'A client could not prove how fresh this node is, so reads that must see a write may stay on the primary.',
          'Grant the role EXECUTE on the pg_last_wal_*, pg_current_wal_* and pg_control_* functions, or on the txid_* ones.',
        ),
      )
    }
  }
}

/** Whether an application that starts now can write. One follows a promoted replica, but not URLs that are merely swapped. */
async function findsPrimary(
  driver: CommandDriver,
  [primary, ...replicas]: readonly string[],
  options: object,
): Promise<boolean> {
  const asConfigured = { ...options, nodes: undefined, primary, replicas, write_log: undefined }
  return (await withClient(driver, asConfigured, settledStatus)).hasPrimary !== false
}

function diagnoseOrder(primary: ReachedNode, canWrite: boolean): Finding {
  return (canWrite ? warning : problem)(
    'first-is-primary',
    `The first URL does not lead to the primary, which is ${primary.name}${canWrite ? '' : ', so writes fail'}.`,
    `${canWrite ? 'Unless a failover explains it, swap' : 'Swap'} the URLs: DATABASE_URL names the primary.`,
  )
}

async function checkRedis(url: string): Promise<Section> {
  const cause = await checkWriteLog(url)
  return { name: new URL(url).host, summary: 'write log', findings: cause === null ? [] : [diagnoseWriteLog(cause)] }
}

function* diagnoseSetUp(nodes: readonly ExaminedNode[], primary: ReachedNode | undefined): Iterable<Finding> {
  if (!primary) {
    yield problem(
      'no-primary',
      'No node that answers accepts writes.',
      nodes.every(isReached)
        ? "Give the primary's URL first. Promote a standby only if the primary is gone for good."
        : 'Cure the nodes that are not connected. Promote a standby only if the primary is gone for good.',
    )
  }
  if (primary && nodes.length === 1) {
    yield warning('no-replica', 'No replica is given, so no read is offloaded.', 'Set REPLICA_URLS, or list more URLs.')
  }
  if (isDisabled()) {
    yield warning(
      'disabled',
      'POSTGRES_RESOLVER_DISABLED is set, so an application with this environment uses the primary alone.',
      'Unset it to offload reads.',
    )
  }
}
