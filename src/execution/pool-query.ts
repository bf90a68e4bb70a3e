import { isConnectionLoss } from '../base/driver/faults.js'
import type { Pool, QueryObserver, WaitLimit } from '../base/driver/port.js'
import { runningTime } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import { EVERYTHING } from '../consistency/footprint/footprints.js'
import type { Router } from '../routing/router.js'
import { REFUSED } from '../routing/router.js'
import type { Statement } from '../routing/statement-cache.js'
import { toPrimary, type Verdict } from '../routing/verdict.js'
import { preludeOf } from '../session/prelude.js'
import { Settings } from '../sql/settings.js'
import { diagnose } from './diagnosis.js'
import { cancelled, outcomeUnknown } from './dispatch/refusals.js'
import { decideRetry, type RetryDecision } from './retry.js'
import type { RetryBudget } from './retry-budget.js'
import { RoutedQuery, type RoutedQueryParts } from './routed-query.js'
import { currentFrame, runInFrame } from './scope/scope.js'

const MAYBE_STALE = 'a replica gave an error that the primary might not give'

export interface PoolQueryParts extends RoutedQueryParts {
  readonly router: Router
  readonly retryBudget: RetryBudget
}

/** One query on the pool, across its attempts: it sends each, and moves the query when a node fails it. */
export class PoolQuery extends RoutedQuery<PoolQueryParts> implements QueryObserver {
  get isSent(): boolean {
    return this.query.sent
  }

  get unanswered(): object | null {
    return this.query.sent ? this : null
  }

  start(): void {
    this.query.observer = this
    if (this.open()) this.proceed()
  }

  override runOn(node: Node): void {
    if (this.owner?.takesOver(node, this.readReason)) {
      this.owner = null
      this.finish()
    } else super.runOn(node)
  }

  onResult(value: unknown): void {
    const node = this.node as Node
    const { doubt } = node.address
    if (doubt === null || !this.reliesOnProof) {
      this.deliver(node, value)
      return
    }
    // A pooler may have kept it through a crash. If so, `onUnexpectedServer` moves it before the doubt ends.
    const { attempts } = this
    void doubt.then(() => this.attempts === attempts && this.pool !== null && this.deliver(node, value))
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
    const { node } = this
    if (node === null || !this.reliesOnProof || this.isWriteOn(node) || !this.mayStartOver) return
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
    this.attempts++
    this.onSending(node)
    // A slow report must not have urgent queries pipelined behind it either.
    const isExclusive = scope.budget !== null || this.isLowPriority
    const carried = this.parts.single?.settingsOn(node) ?? null
    const settings = Settings.merge(carried, scope.settings)
    const prelude = this.check || settings ? preludeOf(this.check, settings, this.onlyReadsOn(node)) : null
    // A connection opened inside a scope would keep that scope for all its later events.
    if (currentFrame() === undefined) query.send(pool, isExclusive, prelude)
    else runInFrame(undefined, () => query.send(pool, isExclusive, prelude))
  }

  /** Even on a standby, a procedure could end the transaction that holds its settings. */
  private onlyReadsOn(node: Node): boolean {
    return this.statement?.outline.kind === 'read' && !this.isWriteOn(node)
  }

  private deliver(node: Node, value: unknown): void {
    if (!this.confirms(node, value)) {
      this.onDeclined()
      return
    }
    node.answers++
    if (node.serverType !== 'primary') this.parts.cluster.recordRead(node, true)
    this.parts.retryBudget.earn()
    this.conclude(node, true, value)
    this.finish()
    this.query.resolve(value)
    this.report(null)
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

  /** After the node has failed it. */
  private retry(node: Node, error: unknown, giveUp: () => void): void {
    const decision = this.retryDecision(node)
    if (decision === 'give-up' || (decision === 'retry-on-budget' && !this.parts.retryBudget.spend())) {
      giveUp()
      return
    }
    if (decision === 'requeue') this.waitingSince ||= runningTime()
    else this.retries++
    if (this.query.sent) this.resends++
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
      resends: this.resends,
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
}
