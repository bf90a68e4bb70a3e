import type { Node } from '../cluster/node.js'
import type { Token } from './token.js'

/** A moment that a read must not fall behind. */
export interface OperationTime {
  readonly tick: number
  /** When the latest write up to that tick ended. */
  readonly at: number
  /** The primary that took that write. */
  readonly writer: Node | null
}

export const BEGINNING: OperationTime = { tick: 0, at: Number.NEGATIVE_INFINITY, writer: null }

/** A token, and the tick at which it arrived: a sample from after that shows whether it is from the future. */
export interface ReceivedToken {
  readonly token: Token
  readonly tick: number
}

/** What a session has written and seen. Nested sessions share it. */
export class SessionState {
  /** The replica that it has been reading from. Staying there is the free way never to go back in time. */
  home: Node | null = null
  private homeGeneration = 0
  /** Any other replica must have passed this tick, which came after the last read at home. */
  private seenTick = 0

  /** What every replica must have. */
  operationTime: OperationTime
  /** The session's own last write, which its token covers. */
  written: OperationTime

  constructor(start: OperationTime) {
    this.operationTime = start
    this.written = start
  }

  tickFor(node: Node): number {
    return this.isHome(node) ? this.operationTime.tick : Math.max(this.operationTime.tick, this.seenTick)
  }

  /** Concurrent first reads then share one replica. */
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
  readonly state: SessionState
  readonly tokens: readonly ReceivedToken[]
  /** Whether its reads also wait for the client's other writes, as reads outside a session do. */
  readonly seesRelatedWrites: boolean
}
