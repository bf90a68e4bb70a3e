const CAPACITY = 100
/** What each successful read earns, so that retries stay a fifth of the traffic at most. */
const EARNED = 0.2

/** Keeps retries from multiplying the load when every node is failing. */
export class RetryBudget {
  private balance = CAPACITY

  earn(): void {
    if (this.balance < CAPACITY) this.balance += EARNED
  }

  spend(): boolean {
    if (this.balance < 1) return false
    this.balance--
    return true
  }
}
