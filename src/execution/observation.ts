import { AsyncContext } from '../base/async-context.js'
import { codeOf } from '../base/errors.js'
import type { Role } from '../base/options/types.js'
import type { Outcome } from '../base/telemetry/events.js'
import type { ReadReason } from '../base/telemetry/reasons.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import { now } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import type { Statement } from '../routing/statement-cache.js'
import { sessionUseOf } from '../session/session-use.js'
import type { Choice } from './dispatch/placement.js'
import { type Route, requirementOf } from './route.js'
import type { Scope } from './scope/scope.js'

const OUTCOMES = new Map<string | undefined, Outcome>([
  ['OVERLOADED', 'shed'],
  ['DEADLINE_EXCEEDED', 'timeout'],
  ['QUERY_TIMEOUT', 'timeout'],
  ['57014', 'cancelled'],
])

export type Failure = { readonly error: unknown; readonly isAborted?: boolean }

/** Counts a read for `report()`, by where it ran and why. */
export function countRead(telemetry: Telemetry, statement: Statement, route: Route, { node, detour }: Choice): void {
  const { reason, explanation, mayWrite } = route.verdict
  if (statement.outline.kind !== 'read' || reason === 'write') return
  if (!node.isPrimaryServer) telemetry.reads.countOnReplica()
  else if (node.serverType !== 'primary')
    telemetry.countPrimaryRead('single-server', statement, 'the replica is the primary')
  else if (detour === 'not-fresh') {
    const cause = requirementOf(route)?.cause
    telemetry.countPrimaryRead(detour, statement, `the replicas lacked a write${cause ? ` (${cause})` : ''}`)
  } else if (detour) telemetry.countPrimaryRead(detour, statement, 'no replica could take it')
  // A SELECT of nothing but `set_config` calls is no read.
  else if (!mayWrite || !sessionUseOf(statement).isInert) telemetry.countPrimaryRead(reason, statement, explanation)
}

/** For a read that the primary has answered, after a replica had denied it. */
export function warnOfDenial(telemetry: Telemetry, { name }: Node): void {
  telemetry.warnOnce(
    'replica-denied',
    `${name} denied permission for a read that the primary allows, so such reads are sent twice. Run postgres-resolver doctor.`,
  )
}

/** Null while nobody listens. */
export function observe(telemetry: Telemetry, command: string | undefined, { label }: Scope): Observation | null {
  return telemetry.observesQueries ? new Observation(telemetry, command ?? 'UNKNOWN', label) : null
}

/** The timing of one query. */
export class Observation {
  private readonly caller = new AsyncContext()
  private readonly startedAt = now()
  private sentAt: number | null = null
  private attempts = 0
  private node: Node | null = null
  private role: Role | null = null

  constructor(
    private readonly telemetry: Telemetry,
    private readonly command: string,
    private readonly label: string | null,
  ) {}

  onSent(node: Node): void {
    this.sentAt = now()
    this.attempts++
    this.node = node
    this.role = node.role
  }

  report(reason: ReadReason, fallback: boolean, failure: Failure | null, waitedFor: string | null = null): void {
    const endedAt = now()
    const code = failure ? codeOf(failure.error) : undefined
    const address = this.node?.spec.endpoint.address
    const event = {
      node: this.node?.name ?? null,
      role: this.role,
      reason,
      label: this.label,
      command: this.command,
      wait: ((this.sentAt ?? endedAt) - this.startedAt) / 1000,
      attempts: this.attempts,
      duration: (endedAt - this.startedAt) / 1000,
      outcome: failure === null ? 'ok' : (OUTCOMES.get(code) ?? (failure.isAborted ? 'cancelled' : 'error')),
      code: code ?? null,
      fallback,
      waitedFor,
      server: address ? { address: address.host, port: address.port, database: address.database } : null,
    } as const
    this.caller.runInAsyncScope(() => this.telemetry.query(event))
  }
}
