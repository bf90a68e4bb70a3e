import type { Driver } from '../../base/driver/port.js'
import { ignore } from '../../base/errors.js'
import { clearTimeout, now, setTimeout } from '../../base/time.js'

/** Counts a client's open operations, and lets them finish when it is told to end. */
export class Lifecycle {
  /** New operations are refused. */
  isEnding = false
  /** Operations that are still open are being stopped. */
  isDestroyed = false

  private open = 0
  private onDrained: () => void = ignore
  private ended: Promise<void> | null = null
  private endBy = Number.POSITIVE_INFINITY
  private endTimer: NodeJS.Timeout | undefined

  constructor(
    private readonly driver: Pick<Driver, 'lastCall'>,
    private readonly onUse: () => void,
    /** Closes everything, within the seconds that are left if there is a limit. */
    private readonly destroy: (timeout: number | undefined) => Promise<unknown>,
  ) {}

  get hasOpenOperations(): boolean {
    return this.open > 0
  }

  onOpened(): void {
    this.open++
    this.onUse()
  }

  onClosed(): void {
    if (--this.open === 0) this.onDrained()
  }

  /** Lets open operations finish, for `timeout` seconds at most. A later call can shorten the wait. */
  end(timeout: number | undefined): Promise<void> {
    const endBy = now() + (timeout ?? Number.POSITIVE_INFINITY) * 1000
    if (endBy < this.endBy && !this.isDestroyed) {
      this.endBy = endBy
      clearTimeout(this.endTimer)
      this.endTimer = setTimeout(() => this.onDrained(), Math.max(0, endBy - now()))
    }
    this.ended ??= this.close()
    return this.ended
  }

  private async close(): Promise<void> {
    await this.driver.lastCall()
    this.isEnding = true
    if (this.open > 0) await new Promise<void>((resolve) => (this.onDrained = resolve))
    clearTimeout(this.endTimer)
    this.isDestroyed = true
    await this.destroy(Number.isFinite(this.endBy) ? Math.max(0, this.endBy - now()) / 1000 : undefined)
  }
}
