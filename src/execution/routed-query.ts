import type { Query } from '../base/driver/port.js'
import type { Policy } from '../base/options/schema.js'
import type { Telemetry } from '../base/telemetry/telemetry.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { Requirement } from '../consistency/client-writes.js'
import { EVERYTHING, type Footprint, type Footprints } from '../consistency/footprint/footprints.js'
import type { WriteLog } from '../consistency/write-log.js'
import type { Statement } from '../routing/statement-cache.js'
import type { Verdict } from '../routing/verdict.js'
import type { PoolState } from '../session/pool-state.js'
import { effectsOf } from '../session/pool-state.js'
import { settingsWouldLapse } from '../session/prelude.js'
import type { SingleConnection } from '../session/single-connection.js'
import { type Effects, noEffects } from '../sql/effects.js'
import { transactionControlOf } from '../sql/transaction-control.js'
import type { Access } from './dispatch/ordered-queue.js'
import type { Target } from './dispatch/target.js'
import { type Failure, type Observation, observe } from './observation.js'
import { Operation, type OperationParts, type Owner } from './operation.js'
import type { Planner } from './planner.js'
import type { Scope } from './scope/scope.js'

export interface RoutedQueryParts extends OperationParts {
  readonly cluster: Cluster
  readonly policy: Policy
  readonly planner: Planner
  readonly state: PoolState
  readonly single: SingleConnection | null
  readonly writeLog: WriteLog
  readonly footprints: Footprints
  readonly telemetry: Telemetry
}

/** What a query on the pool needs of a node before it runs, and what is recorded when it has. `PoolQuery` runs it. */
export abstract class RoutedQuery<Parts extends RoutedQueryParts> extends Operation<Parts> {
  protected readonly statement: Statement | null
  // These three are `PoolQuery`'s. Declared there, they would cost each query one more constructor call.
  /** The caller has had its error, and the server has yet to let go of the query. */
  protected isAborted = false
  protected attempts = 0
  /** The retries of attempts that had been sent. */
  protected resends = 0

  private observation: Observation | null
  private mayLearn = true
  /** The full requirement, while the read is tried under its provisional one. */
  private unconfirmed: Requirement | null = null
  private carriedNames: string[] | null = null
  private writeStartedAt = -1
  private onEffectsEnded: ((succeeded: boolean) => void) | null = null
  private onCopyEnded: (() => void) | null = null

  constructor(
    parts: Parts,
    scope: Scope,
    target: Target,
    protected readonly query: Query,
    owner: Owner | null = null,
  ) {
    super(parts, scope, target, owner)
    this.statement = parts.planner.statementOf(query, scope)
    this.observation = observe(parts.telemetry, this.statement?.outline.command, scope)
  }

  get looksLikeRead(): boolean {
    return this.statement?.outline.kind === 'read' && this.parts.state.pin === null
  }

  override get isFallbackSafe(): boolean {
    return this.target !== 'replica' || (this.statement?.outline.kind !== 'write' && this.verdict?.reason !== 'write')
  }

  override get isStreamed(): boolean {
    return this.query.hasCallbacks || this.query.isStream
  }

  override get needsFirstPrimary(): boolean {
    return (
      this.statement?.outline.effects !== null ||
      (this.requirement === null && this.statement.outline.kind === 'read' && this.verdict?.reason !== 'write')
    )
  }

  plan(): Access | null {
    if (this.verdict === null && !this.isResolving) {
      const { parts } = this
      const verdict = parts.planner.verdictFor(this.statement, this.target)
      if (verdict instanceof Promise) this.adoptLater(verdict)
      else this.adopt(verdict)
    }
    if (this.verdict === null) return null
    return this.requirement === null ? 'write' : 'read'
  }

  override place(): void {
    const { statement, parts } = this
    if (statement && this.scope.settings && (parts.state.isInTransaction || transactionControlOf(statement) !== 'none'))
      this.fail(settingsWouldLapse('a raw transaction on the pool would outlast the scope'))
    if (this.isDone) return
    const effects = statement && !this.onEffectsEnded ? this.effectsOf(statement) : null
    if (effects) this.onEffectsEnded = parts.state.track(effects, statement?.outline.isSingle === true)
    if (this.query.isStream && this.requirement === null) this.onCopyEnded ??= this.parts.state.trackCopy()
    super.place()
  }

  /** Call as an attempt is sent. */
  protected onSending(node: Node): void {
    this.observation?.onSent(node)
    if (this.writeStartedAt < 0 && this.verdict?.mayWrite)
      this.writeStartedAt = this.parts.footprints.beforeWrite(this.query)
  }

  protected override finish(): void {
    if (!this.isDone) this.onCopyEnded?.()
    super.finish()
  }

  protected reject(failure: Failure): void {
    this.onEffectsEnded?.(false)
    this.onEffectsEnded = null
    this.query.reject(failure.error)
    this.report(failure)
  }

  protected isWriteOn(node: Node): boolean {
    if (this.query.onlyDescribes) return false
    const isMeantToRead = this.requirement !== null || (this.target === node && this.statement?.outline.kind === 'read')
    return this.verdict?.mayWrite === true && !(isMeantToRead && node.description?.standby)
  }

  /** False where a read's rows may include one that a pending write has changed. It then has to run again. */
  protected confirms(node: Node, result: unknown): boolean {
    const { unconfirmed } = this
    if (unconfirmed === null || node.serverType === 'primary' || this.fallback !== null) return true
    this.unconfirmed = null
    if (unconfirmed.provisional?.confirms(result)) return true
    this.requirement = unconfirmed
    return false
  }

  /** Records what the query may have written or seen, before its caller can start another. */
  protected conclude(node: Node, succeeded: boolean, result?: unknown): void {
    const { writeLog, telemetry } = this.parts
    const { session } = this.scope
    if (this.isWriteOn(node)) writeLog.noteWrite(node, session, this.footprint(succeeded, result))
    else if (session) writeLog.noteRead(node, session)
    if (this.statement?.outline.kind === 'read' && this.verdict && this.verdict.reason !== 'write') {
      if (node.serverType !== 'primary') telemetry.reads.countOnReplica()
      else telemetry.countPrimaryRead(this.readReason, this.statement, this.cause)
    }
    if (this.statement && this.isWriteOn(node))
      this.parts.single?.note(this.statement, this.query, succeeded, this.carriedNames, null)
    this.onEffectsEnded?.(succeeded)
    this.onEffectsEnded = null
  }

  protected report(failure: Failure | null): void {
    const { observation, verdict, fallback } = this
    if (observation === null) return
    this.observation = null
    const reason = this.target === 'replica' && this.requirement ? 'target' : (verdict?.reason ?? 'read')
    const hasWaited = this.awaited !== null || this.declines > 0 || fallback === 'not-fresh'
    const waitedFor = (hasWaited && this.requirement?.cause) || null
    observation.report(
      this.withheldAs ?? fallback ?? reason,
      fallback !== null && this.node !== null,
      failure,
      waitedFor,
    )
  }

  /** In words, why it is on the primary. */
  private get cause(): string {
    const { requirement, verdict, readReason } = this
    if (requirement === null) return verdict?.explanation ?? ''
    return readReason === 'not-fresh'
      ? `the replicas lacked a write (${requirement.cause ?? 'any counts'})`
      : 'no replica could take it'
  }

  private effectsOf(statement: Statement): Effects | null {
    const { effects } = statement.outline
    if (effects?.state) this.carriedNames = this.parts.single?.carried.namesSetBy(statement, this.query) ?? null
    if (this.carriedNames) return null
    if (this.parts.cluster.isMonitored) return effectsOf(effects, this.verdict, this.query)
    // A plain client routes nothing, and only has to know whether a raw transaction is open.
    return effects?.transaction ? { ...noEffects(), transaction: effects.transaction, begins: effects.begins } : null
  }

  private adopt(verdict: Verdict): void {
    const { parts, scope, statement } = this
    const requirement = parts.planner.wantsReplica(statement, this.target, verdict)
      ? parts.writeLog.requirementOf(
          scope.consistency ?? parts.policy.consistency,
          scope.session,
          statement,
          this.query,
        )
      : null
    if (requirement?.learning && this.mayLearn) {
      this.mayLearn = false
      this.adoptLater(requirement.learning.then(() => parts.planner.verdictFor(statement, this.target)))
      return
    }
    this.verdict = verdict
    this.requirement = requirement?.provisional ?? requirement
    if (requirement?.provisional) this.unconfirmed = requirement
    if (requirement && this.target === 'auto' && parts.withholds()) this.withheldAs = 'offload'
  }

  private adoptLater(verdict: Promise<Verdict>): void {
    this.resumeAfter(verdict, (resolved) => this.adopt(resolved))
  }

  private footprint(succeeded: boolean, result: unknown): Footprint {
    if (this.target !== 'auto') return EVERYTHING
    const outcome = {
      failed: !succeeded,
      rowCount: this.query.rowCountOf(result),
      startedAt: this.writeStartedAt,
      result,
    }
    return this.parts.footprints.ofWrite(this.statement, this.query, outcome)
  }
}
