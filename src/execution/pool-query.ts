import type { Cluster } from '../cluster/cluster.js'
import type { Node } from '../cluster/node.js'
import type { WriteLog } from '../consistency/write-log.js'
import { isConnectionLoss } from '../driver/faults.js'
import type { Pool, Query, QueryObserver, WaitLimit } from '../driver/port.js'
import { EVERYTHING, type Footprint, type Footprints } from '../footprint/footprints.js'
import type { Monitor } from '../monitor/monitor.js'
import type { Policy } from '../options/schema.js'
import type { PoolState } from '../router/pool-state.js'
import { effectsOf } from '../router/pool-state.js'
import type { Router } from '../router/router.js'
import { REFUSED } from '../router/router.js'
import type { Statement } from '../router/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { currentFrame, runInFrame, type Scope } from '../scope/scope.js'
import { type Effects, noEffects } from '../statement/effects.js'
import { Settings } from '../statement/settings.js'
import { transactionControlOf } from '../statement/transaction-control.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { runningTime } from '../time.js'
import { diagnose } from './diagnosis.js'
import { type Failure, type Observation, observe } from './observation.js'
import { Operation, type OperationParts, type Owner } from './operation.js'
import type { Access } from './ordered-queue.js'
import type { Planner } from './planner.js'
import { preludeOf, settingsWouldLapse } from './prelude.js'
import { cancelled, outcomeUnknown } from './refusals.js'
import { decideRetry, type RetryDecision } from './retry.js'
import type { RetryBudget } from './retry-budget.js'
import type { SingleConnection } from './single-connection.js'
import type { Target } from './target.js'

const MAYBE_STALE = 'a replica gave an error that the primary might not give'

export interface PoolQueryParts extends OperationParts {
  readonly cluster: Cluster
  readonly monitor: Monitor
  readonly policy: Policy
  readonly planner: Planner
  readonly router: Router
  readonly state: PoolState
  readonly single: SingleConnection | null
  readonly writeLog: WriteLog
  readonly footprints: Footprints
  readonly retryBudget: RetryBudget
  readonly telemetry: Telemetry
}

/** One query on the pool. */
export class PoolQuery extends Operation<PoolQueryParts> implements QueryObserver {
  private readonly statement: Statement | null
  private observation: Observation | null

  private mayLearn = true
  private carriedNames: string[] | null = null
  private writeStartedAt = -1
  private onEffectsEnded: ((succeeded: boolean) => void) | null = null
  private onCopyEnded: (() => void) | null = null
  /** The caller has had its error, and the server has yet to let go of the query. */
  private isAborted = false

  constructor(
    parts: PoolQueryParts,
    scope: Scope,
    target: Target,
    private readonly query: Query,
    owner: Owner | null = null,
  ) {
    super(parts, scope, target, owner)
    this.statement = parts.planner.statementOf(query, scope)
    this.observation = observe(parts.telemetry, this.statement?.outline.command, scope)
    query.observer = this
  }

  get looksLikeRead(): boolean {
    return this.statement?.outline.kind === 'read' && this.parts.state.pin === null
  }

  get isSent(): boolean {
    return this.query.sent
  }

  get unanswered(): object | null {
    return this.query.sent ? this : null
  }

  override get isFallbackSafe(): boolean {
    return this.target !== 'replica' || (this.statement?.outline.kind !== 'write' && this.verdict?.reason !== 'write')
  }

  override get needsFirstPrimary(): boolean {
    return (
      this.statement?.outline.effects !== null ||
      (this.requirement === null && this.statement.outline.kind === 'read' && this.verdict?.reason !== 'write')
    )
  }

  start(): void {
    if (this.open()) this.proceed()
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

  override runOn(node: Node): void {
    if (this.owner?.takesOver(node, this.readReason)) {
      this.owner = null
      this.finish()
    } else super.runOn(node)
  }

  onResult(value: unknown): void {
    const node = this.node as Node
    node.answers++
    if (node.serverType !== 'primary') this.parts.cluster.recordRead(node, true)
    this.parts.retryBudget.earn()
    this.conclude(node, true, value)
    this.finish()
    this.query.resolve(value)
    this.report(null)
  }

  onError(error: unknown): void {
    const { parts, query } = this
    const [node, pool] = [this.node as Node, this.pool]
    // It has been given up on, as at the client's end.
    if (pool === null) return
    const isCallers = query.isCallersError(error)
    const isLoss = !isCallers && isConnectionLoss(error)
    const diagnosis = isCallers ? 'own' : diagnose(error, node, this.target)
    if (!isLoss) node.answers++
    if (node.serverType !== 'primary' && !query.stopped) parts.cluster.recordRead(node, diagnosis !== 'node-fault')

    // It leaves first, so that the pool's retirement does not move it a second time.
    this.vacate()
    if (isLoss && (!query.stopped || !pool.survivesBrokenConnection))
      parts.monitor.onConnectionLoss(node, pool, error, query.sent)
    if (isLoss && !query.stopped && this.triesAgainForRoom(node, error)) return
    if (diagnosis === 'own' || !this.mayStartOver) this.giveUp(node, error)
    else if (diagnosis === 'node-fault') this.retry(node, error, () => this.giveUp(node, error))
    else if (diagnosis === 'read-only') void this.followDemotion(node, error)
    else if (diagnosis === 'refused') this.takeToPrimary(REFUSED)
    else if (this.mayAskPrimary) this.takeToPrimary(toPrimary('refused', MAYBE_STALE, this.verdict?.mayWrite))
    else this.giveUp(node, error)
  }

  onDeclined(): void {
    ;(this.node as Node).answers++
    if (this.isAborted || this.query.stopped) this.fail(cancelled(), true)
    else this.moveOnDeclined()
  }

  onFirstRows(): void {
    const { session } = this.scope
    if (session && this.node) this.parts.writeLog.noteRead(this.node, session)
  }

  onCancel(error: Error): void {
    this.fail(error)
  }

  onRetired(): void {
    if (this.query.sent) return
    this.query.abandon()
    this.moveOn()
  }

  onUnreachable(): void {
    const { node } = this
    if (node === null || node.serverType === 'primary' || this.query.sent || !this.mayStartOver) return
    const error = node.spec.endpoint.connectionError('CONNECTION_CLOSED')
    this.query.abandon()
    this.parts.cluster.recordRead(node, false)
    this.retry(node, error, () => this.fail(error))
  }

  onUnexpectedServer(): void {
    const { node, requirement } = this
    if (
      node === null ||
      requirement === null ||
      this.check ||
      this.fallback ||
      this.isWithheld ||
      this.isWriteOn(node) ||
      !this.mayStartOver
    )
      return
    this.query.abandon()
    this.moveOn()
  }

  onSlow(cause: unknown): void {
    const node = this.node as Node
    const mayMove = this.mayStartOver && this.retryDecision(node) !== 'give-up'
    if (mayMove && this.parts.dispatcher.hasAlternative(this, node)) this.onEvicted(cause)
  }

  onEvicted(cause: unknown): void {
    const node = this.node as Node
    const lost = Object.assign(node.spec.endpoint.connectionError('CONNECTION_CLOSED'), { cause })
    this.query.abandon()
    const giveUp = (): void =>
      this.giveUp(node, this.isWriteOn(node) && this.query.sent ? outcomeUnknown(node, 'this statement', cause) : lost)
    if (this.mayStartOver) this.retry(node, cause, giveUp)
    else giveUp()
  }

  abort(errorFor: (state: string) => unknown): void {
    const { node, query } = this
    if (this.isDone) return
    if (node === null || this.pool === null || !query.sent) {
      query.abandon()
      this.fail(errorFor('before this query was sent'), true)
      return
    }
    const isWrite = this.isWriteOn(node)
    if (isWrite) this.parts.writeLog.noteWrite(node, this.scope.session, EVERYTHING)
    this.stopBudget()
    if (!this.isAborted && !this.parts.lifecycle.isDestroyed) void query.interrupt()
    this.isAborted = true
    const error = errorFor(`while ${node.name} ran this query${isWrite ? ', so its outcome is unknown' : ''}`)
    if (this.parts.lifecycle.isDestroyed) this.finish()
    this.reject({ error, isAborted: true })
  }

  protected queueLimit(): WaitLimit | null {
    return this.parts.driver.queueLimit(this.query)
  }

  protected launch(pool: Pool, node: Node): void {
    const { query, scope } = this
    this.observation?.onSent(node)
    if (this.writeStartedAt < 0 && this.verdict?.mayWrite)
      this.writeStartedAt = this.parts.footprints.beforeWrite(query)
    // A slow report must not have urgent queries pipelined behind it either.
    const isExclusive = scope.budget !== null || this.isLowPriority
    const carried = this.parts.single?.settingsOn(node) ?? null
    const prelude = preludeOf(this.check, Settings.merge(carried, scope.settings), !this.isWriteOn(node))
    // A connection opened inside a scope would keep that scope for all its later events.
    if (currentFrame() === undefined) query.send(pool, isExclusive, prelude)
    else runInFrame(undefined, () => query.send(pool, isExclusive, prelude))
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

  private get mayStartOver(): boolean {
    const { query } = this
    return (
      this.parts.cluster.isMonitored &&
      typeof this.target === 'string' &&
      !this.isAborted &&
      !query.stopped &&
      !query.delivered
    )
  }

  /** A strong read's replica is known to be current. With the primary lost, the replica's answer is the best there is. */
  private get mayAskPrimary(): boolean {
    const { cluster, policy } = this.parts
    return (this.scope.consistency ?? policy.consistency) !== 'strong' && cluster.writers.length > 0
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
    this.requirement = requirement
    if (requirement && this.target === 'auto' && parts.withholds()) this.withheldAs = 'offload'
  }

  private adoptLater(verdict: Promise<Verdict>): void {
    this.resumeAfter(verdict, (resolved) => this.adopt(resolved))
  }

  private isWriteOn(node: Node): boolean {
    if (this.query.onlyDescribes) return false
    const isMeantToRead = this.requirement !== null || (this.target === node && this.statement?.outline.kind === 'read')
    return this.verdict?.mayWrite === true && !(isMeantToRead && node.description?.standby)
  }

  /** After the node has failed it. */
  private retry(node: Node, error: unknown, giveUp: () => void): void {
    const decision = this.retryDecision(node)
    if (decision === 'give-up' || (decision === 'retry-on-budget' && !this.parts.retryBudget.spend())) {
      giveUp()
      return
    }
    if (decision === 'requeue') this.waitingSince ||= runningTime()
    else this.retries++
    this.noteFailure(node, error)
    this.moveOn()
  }

  private retryDecision(node: Node): RetryDecision {
    const attempt = {
      wasSent: this.query.sent,
      mayHaveWritten: this.isWriteOn(node),
      wasOnPrimary: node.serverType === 'primary',
      isNodeUp: node.health === 'up',
      retries: this.retries,
    }
    return decideRetry(attempt, this.parts.policy.retries)
  }

  private takeToPrimary(verdict: Verdict): void {
    if (verdict === REFUSED && this.statement) this.parts.router.noteRefusal(this.statement)
    this.verdict = verdict
    this.requirement = null
    this.moveOn()
  }

  /** A primary that has turned read-only refuses in the same words as a standby, so a probe has to tell which. */
  private async followDemotion(node: Node, error: unknown): Promise<void> {
    const { outline } = this.statement as Statement
    const couldNotCommit = outline.isSingle && outline.kind !== 'opaque' && this.parts.state.pin === null
    const isDemoted = await this.parts.monitor.isDemoted(node)
    if (this.isDone) return
    if (isDemoted && couldNotCommit && this.failures === null) {
      this.noteFailure(node, error)
      this.moveOn()
    } else this.giveUp(node, error)
  }

  private giveUp(node: Node, error: unknown): void {
    if (this.query.sent) this.conclude(node, false)
    this.fail(error)
  }

  /** Records what the query may have written or seen, before its caller can start another. */
  private conclude(node: Node, succeeded: boolean, result?: unknown): void {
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

  private report(failure: Failure | null): void {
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
}
