import { Pool } from '../adapters/postgres-js/pool.js'
import type { Observer, Submission } from '../adapters/postgres-js/submission.js'
import type { Node } from '../cluster/node.js'
import { connectionError, isConnectionLoss } from '../driver/faults.js'
import { effectsOf } from '../router/pool-state.js'
import { REFUSED } from '../router/router.js'
import type { Statement } from '../router/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { currentFrame, runInFrame, type Scope } from '../scope/scope.js'
import { now } from '../time.js'
import { diagnose } from './diagnosis.js'
import type { Engine } from './engine.js'
import { type Failure, type Observation, observe } from './observation.js'
import { Operation, type Target } from './operation.js'
import type { Access } from './ordered-queue.js'
import { verdictFor, wantsReplica } from './planning.js'
import { outcomeUnknown } from './refusals.js'

const NOT_REPLICATED = toPrimary('refused', 'a replica lacks one of its tables')

/** One query on the pool. */
export class PoolQuery extends Operation implements Observer {
  private readonly statement: Statement | null
  private observation: Observation | null
  private isResolving = false
  private onEffectsEnded: ((succeeded: boolean) => void) | null = null
  /** The caller has had its error, and the server has yet to let go of the query. */
  private isAborted = false

  constructor(
    engine: Engine,
    scope: Scope,
    target: Target,
    private readonly submission: Submission,
  ) {
    super(engine, scope, target)
    this.statement = engine.statementOf(submission)
    this.observation = observe(engine.telemetry, this.statement?.outline.command, scope)
    submission.observer = this
  }

  get looksLikeRead(): boolean {
    return this.statement?.outline.kind === 'read' && this.engine.state.pin === null
  }

  override get isFallbackSafe(): boolean {
    return this.statement?.outline.kind !== 'write' && this.verdict?.reason !== 'write'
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
      const { engine } = this
      const verdict = verdictFor(engine, this.statement, this.target)
      this.isResolving = verdict instanceof Promise
      if (verdict instanceof Promise) void verdict.then((resolved) => this.resume(resolved))
      else this.adopt(verdict)
    }
    if (this.verdict === null) return null
    return this.requirement === null ? 'write' : 'read'
  }

  override place(): void {
    const effects =
      this.onEffectsEnded || !this.engine.cluster.isMonitored
        ? null
        : effectsOf(this.statement?.outline.effects ?? null, this.verdict, this.submission)
    if (effects && !this.isDone)
      this.onEffectsEnded = this.engine.state.track(effects, this.statement?.outline.isSingle === true)
    super.place()
  }

  onResult(value: unknown): void {
    const node = this.node as Node
    node.answers++
    if (node.serverType !== 'primary') this.engine.cluster.recordRead(node, true)
    this.engine.retryBudget.earn()
    this.conclude(node, true)
    this.finish()
    this.submission.resolve(value)
    this.report(null)
  }

  onError(error: unknown): void {
    const { engine, submission } = this
    const [node, pool] = [this.node as Node, this.pool as Pool]
    const isCallers = submission.isCallersError(error)
    const isLoss = !isCallers && isConnectionLoss(error)
    const diagnosis = isCallers ? 'own' : diagnose(error, node, this.target)
    if (!isLoss) node.answers++
    if (node.serverType !== 'primary' && !submission.stopped)
      engine.cluster.recordRead(node, diagnosis !== 'node-fault')

    // It leaves first, so that the pool's retirement does not move it a second time.
    this.vacate()
    if (isLoss && (!submission.stopped || !Pool.survivesBrokenConnection))
      engine.monitor.onConnectionLoss(node, pool, error, submission.sent)
    if (diagnosis === 'own' || !this.mayStartOver) this.giveUp(node, error)
    else if (diagnosis === 'node-fault') this.retry(node, error, () => this.giveUp(node, error))
    else if (diagnosis === 'read-only') void this.followDemotion(node, error)
    else this.takeToPrimary(diagnosis === 'refused' ? REFUSED : NOT_REPLICATED)
  }

  onFirstRows(): void {
    const { session } = this.scope
    if (session && this.node) this.engine.writeLog.noteRead(this.node, session)
  }

  onCancel(error: Error): void {
    this.fail(error)
  }

  onRetired(): void {
    if (this.submission.sent) return
    this.submission.abandon()
    this.moveOn()
  }

  onUnreachable(): void {
    const { node } = this
    if (node === null || node.serverType === 'primary' || this.submission.sent || !this.mayStartOver) return
    const error = connectionError('CONNECTION_CLOSED', node.spec.settings)
    this.submission.abandon()
    this.engine.cluster.recordRead(node, false)
    this.retry(node, error, () => this.fail(error))
  }

  onEvicted(cause: unknown): void {
    const node = this.node as Node
    const lost = Object.assign(connectionError('CONNECTION_CLOSED', node.spec.settings), { cause })
    this.submission.abandon()
    const giveUp = (): void =>
      this.giveUp(
        node,
        this.isWriteOn(node) && this.submission.sent ? outcomeUnknown(node, 'this statement', cause) : lost,
      )
    if (this.mayStartOver) this.retry(node, cause, giveUp)
    else giveUp()
  }

  abort(errorFor: (state: string) => unknown): void {
    const { node, submission } = this
    if (this.isDone) return
    if (node === null || this.pool === null || !submission.sent) {
      submission.abandon()
      this.fail(errorFor('before this query was sent'), true)
      return
    }
    const isWrite = this.isWriteOn(node)
    if (isWrite) this.engine.writeLog.noteWrite(node, this.scope.session)
    this.stopBudget()
    if (!this.isAborted && !this.engine.isDestroyed) void submission.interrupt()
    this.isAborted = true
    const error = errorFor(`while ${node.name} ran this query${isWrite ? ', so its outcome is unknown' : ''}`)
    if (this.engine.isDestroyed) this.finish()
    this.reject({ error, isAborted: true })
  }

  protected launch(pool: Pool, node: Node): void {
    const { submission, scope } = this
    this.observation?.onSent(node)
    // A slow report must not have urgent queries pipelined behind it either.
    const isExclusive = scope.budget !== null || this.isLowPriority
    // A connection opened inside a scope would keep that scope for all its later events.
    if (currentFrame() === undefined) submission.send(pool.channel, isExclusive)
    else runInFrame(undefined, () => submission.send(pool.channel, isExclusive))
  }

  protected reject(failure: Failure): void {
    this.onEffectsEnded?.(false)
    this.onEffectsEnded = null
    this.submission.reject(failure.error)
    this.report(failure)
  }

  private get mayStartOver(): boolean {
    const { submission } = this
    return (
      this.engine.cluster.isMonitored &&
      typeof this.target === 'string' &&
      !this.isAborted &&
      !submission.stopped &&
      !submission.delivered
    )
  }

  private adopt(verdict: Verdict): void {
    const { engine, scope } = this
    this.verdict = verdict
    if (!wantsReplica(engine, this.statement, this.target, verdict)) return
    this.requirement = engine.writeLog.requirementOf(scope.consistency ?? engine.policy.consistency, scope.session)
  }

  private resume(verdict: Verdict): void {
    this.adopt(verdict)
    if (this.engine.orderedQueue) this.engine.orderedQueue.advance()
    else this.place()
  }

  private isWriteOn(node: Node): boolean {
    if (this.submission.onlyDescribes) return false
    const isMeantToRead = this.requirement !== null || (this.target === node && this.statement?.outline.kind === 'read')
    return this.verdict?.mayWrite === true && !(isMeantToRead && node.description?.standby)
  }

  /** After the node has failed it. */
  private retry(node: Node, error: unknown, giveUp: () => void): void {
    const { policy, retryBudget } = this.engine
    const { sent } = this.submission
    const isQueuedForPrimary = !sent && node.serverType === 'primary'
    // No storm comes of a read that no server has seen, nor of a node that has been taken out and cannot fail the next.
    const isFree = !sent || node.health !== 'up'
    const isAllowed = (): boolean => this.retries < policy.retries && (isFree || retryBudget.spend())
    if (!isQueuedForPrimary && ((sent && this.isWriteOn(node)) || !isAllowed())) {
      giveUp()
      return
    }
    if (isQueuedForPrimary) this.waitingSince ||= now()
    else this.retries++
    this.noteFailure(node, error)
    this.moveOn()
  }

  private takeToPrimary(verdict: Verdict): void {
    if (verdict === REFUSED && this.statement) this.engine.router.noteRefusal(this.statement)
    this.verdict = verdict
    this.requirement = null
    this.moveOn()
  }

  /** A primary that has turned read-only refuses in the same words as a standby, so a probe has to tell which. */
  private async followDemotion(node: Node, error: unknown): Promise<void> {
    const { outline } = this.statement as Statement
    const couldNotCommit = outline.isSingle && outline.kind !== 'opaque' && this.engine.state.pin === null
    const isDemoted = await this.engine.monitor.isDemoted(node)
    if (this.isDone) return
    if (isDemoted && couldNotCommit && this.failures === null) {
      this.noteFailure(node, error)
      this.moveOn()
    } else this.giveUp(node, error)
  }

  private giveUp(node: Node, error: unknown): void {
    if (this.submission.sent) this.conclude(node, false)
    this.fail(error)
  }

  /** Records what the query may have written or seen, before its caller can start another. */
  private conclude(node: Node, succeeded: boolean): void {
    const { writeLog, telemetry } = this.engine
    const { session } = this.scope
    if (this.isWriteOn(node)) writeLog.noteWrite(node, session)
    else if (session) writeLog.noteRead(node, session)
    if (
      node.serverType === 'primary' &&
      this.statement?.outline.kind === 'read' &&
      this.verdict &&
      this.verdict.reason !== 'write'
    ) {
      telemetry.countPrimaryRead(this.fallback ?? this.verdict.reason)
    }
    this.onEffectsEnded?.(succeeded)
    this.onEffectsEnded = null
  }

  private report(failure: Failure | null): void {
    const { observation, verdict, fallback } = this
    if (observation === null) return
    this.observation = null
    const reason = this.target === 'replica' && this.requirement ? 'target' : (verdict?.reason ?? 'read')
    observation.report(fallback ?? reason, fallback !== null && this.node !== null, failure)
  }
}
