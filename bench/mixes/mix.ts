import type { Sql } from 'postgres'

/**
 * Some rows that a read's answer depends on, by keys of the mix's choosing, and the sum of their `version` columns
 * in that answer. Every write adds 1 to the version of each row that it changes, so a smaller sum is a stale read.
 * With no sum, the rows only count towards whether the read was related to a recent write.
 */
export type Seen = [keys: string[], versions?: number]

/** What one operation of a mix is given. */
export interface Context<Client> {
  /** The same client, except where the application itself sends selects to the replica. */
  reader: Client
  writer: Client
  random(): number
  /** Runs one statement outside any transaction. Its rows have a `port` column, which tells which server answered. */
  read<Row>(query: PromiseLike<Row[]>, seen: (rows: Row[]) => Seen[]): Promise<Row[]>
  /** Called as soon as a write has finished, with a key for each row that it changed. */
  wrote(...keys: string[]): void
}

export interface Mix<Client = Sql> {
  schema: string
  /** Makes the mix's clients from a driver's. `replica` is given only where the application splits by itself. */
  open(sql: Sql, replica?: Sql): { reader: Client; writer: Client }
  operations: Record<string, [weight: number, run: (context: Context<Client>) => Promise<unknown>]>
}

export const asTheyAre = (sql: Sql, replica = sql) => ({ reader: replica, writer: sql })

export const below = (random: () => number, limit: number) => Math.floor(random() * limit)
