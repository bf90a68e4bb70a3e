import { NEVER } from '../base/time.js'
import type { Node } from '../cluster/node.js'
import type { Token } from './token.js'

/**
 * A point in a client's history that a read must not fall behind. Each finished write gets the next tick, and each
 * sample of the primary's LSN notes the highest tick so far. A replica that has replayed that LSN has those writes.
 */
export interface OperationTime {
  readonly tick: number
  /** When the latest write up to the tick ended. */
  readonly at: number
  /** The primary that took that write. */
  readonly writer: Node | null
}

export const NO_WRITE: OperationTime = { tick: 0, at: NEVER, writer: null }

/** The first tick stands for everything that was committed before the client was made. */
export const CLIENT_START: OperationTime = { tick: 1, at: NEVER, writer: null }

/** A token, and the tick at which it arrived. A sample from after that tick shows whether the token is from the future. */
export interface ReceivedToken {
  readonly token: Token
  readonly tick: number
}

/** What a session has written and seen. Nested sessions share one state. */
export class CallerHistory {
  /** The replica that the session has been reading from. Staying there needs no proof, and never goes back in time. */
  home: Node | null = null
  private homeGeneration = 0
  /** Any other replica must have passed this tick, which came after the last read at home. */
  private seenTick = 0

  constructor(
    /** What every replica must have. */
    public operationTime: OperationTime,
    /** The session's own last write, which its token covers. */
    public written: OperationTime,
  ) {}

  tickFor(node: Node): number {
    return this.isHome(node) ? this.operationTime.tick : Math.max(this.operationTime.tick, this.seenTick)
  }

  /** Makes `node` the home of a session that has none, so that its concurrent first reads share one replica. */
  settleAt(node: Node): void {
    if (this.home === null) this.moveTo(node)
  }

  noteRead(node: Node, tick: number): void {
    if (node.serverType === 'primary' || node.serverType === 'mirror') {
      this.operationTime = { ...this.operationTime, tick }
      return
    }
    if (!this.isHome(node)) {
      this.operationTime = { ...this.operationTime, tick: this.tickFor(node) }
      this.moveTo(node)
    }
    this.seenTick = tick
  }

  private isHome(node: Node): boolean {
    return node === this.home && node.generation === this.homeGeneration && !node.address.isShared
  }

  private moveTo(node: Node): void {
    this.home = node
    this.homeGeneration = node.generation
  }
}

export interface Session {
  readonly state: CallerHistory
  readonly tokens: readonly ReceivedToken[]
  /** Whether the session's reads also wait for the client's other writes, as reads outside a session do. */
  readonly seesRelatedWrites: boolean
}
