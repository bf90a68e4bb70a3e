import { summarize } from '../../base/errors.js'
import type { NodeSpec } from '../../base/options/config.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'
import type { Clock } from '../../base/time.js'

/** A call of the `nodes` function that takes longer is given up, and its answer ignored. */
const TIMEOUT = 10_000

/** Polls the user's `nodes` function. A call that fails or finds nothing changes nothing. */
export class Discovery {
  /** Why the latest call gave no list. */
  failure: unknown = null
  hasAnswered = false
  private timer: NodeJS.Timeout | undefined
  private call: object | null = null

  constructor(
    private readonly discover: () => Promise<NodeSpec[]>,
    private readonly interval: number,
    private readonly telemetry: Telemetry,
    private readonly clock: Clock,
    private readonly onAnswer: (specs: NodeSpec[] | null) => void,
  ) {}

  start(): void {
    this.hasAnswered = false
    this.poll()
  }

  stop(): void {
    this.call = null
    this.clock.cancel(this.timer)
  }

  private poll(): void {
    const call = {}
    this.call = call
    const finish = (specs: NodeSpec[], error: unknown): void => {
      if (this.call !== call) return
      this.stop()
      const failure = specs.length > 0 ? null : (error ?? new Error('the nodes function returned no node'))
      if (failure && !this.failure) {
        this.telemetry.log(
          'warn',
          { event: 'discovery', error: summarize(failure) },
          'discovery failed, so the last list of nodes is kept',
        )
      }
      this.failure = failure
      this.hasAnswered = true
      this.timer = this.clock.later(this.interval, () => this.poll())
      this.onAnswer(failure ? null : specs)
    }
    this.timer = this.clock.later(TIMEOUT, () =>
      finish([], new Error(`the nodes function did not answer within ${TIMEOUT / 1000} s`)),
    )
    this.discover().then(
      (specs) => finish(specs, null),
      (error) => finish([], error),
    )
  }
}
