import type { CopyStream, DriverTarget, Query } from './internals.js'

/** What each major version of postgres.js does in its own way. `v3` and `v4` implement it, and share the rest. */
export type Adapter = QueryAdapter

export interface QueryAdapter {
  /** Whether the server may have seen it. */
  isSent(query: Query): boolean
  /** Keeps a query that the driver has queued from running. */
  unsend(query: Query, target: DriverTarget): void
  /**
   * A cancel request names a connection, not a query. So a query that may have to be cancelled gets nothing
   * pipelined behind it, and its connection is not used again until the request has landed.
   */
  sendAlone(query: Query, target: DriverTarget): void
  /** Cancels a query that a connection has. Resolves when the request has landed or failed. */
  interrupt(query: Query, target: DriverTarget): Promise<void>
  /** The fields of a query that no connection has had. */
  readonly unsentFields: object
  /** Calls back when a COPY's stream has closed, if the connection is then done with it. */
  onStreamClosed(stream: CopyStream, onOver: () => void): void
  /** Sees that a cursor's iterator throws an error that came while its caller had a batch. */
  failIterator(query: Query, error: unknown, batch: Promise<unknown>): void
}
