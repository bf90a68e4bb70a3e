import type ours from '../../../src/drivers/pg/index.js'
import type { PoolConfig } from '../../../src/drivers/pg/index.js'

export const BOOKS =
  'create table books (id serial primary key, title text, price numeric, tags text[], details jsonb, published timestamptz)'

interface Operations {
  create(book: object): Promise<{ id: number }>
  update(id: number, title: string): Promise<unknown>
  remove(id: number): Promise<unknown>
  list(): Promise<unknown[]>
}

/** The same small application on each library, given the module that stands for `pg` and a pool's options. */
export type Library = (
  pg: typeof ours,
  options: PoolConfig,
) => Promise<
  Operations & {
    /** Creates `books` with the library's own migration runner. */
    migrate(): Promise<unknown>
    find(id: number): Promise<{ title: string }>
    transaction(body: (inside: Operations) => Promise<unknown>): Promise<unknown>
    stream?(): Promise<AsyncIterable<unknown>>
    close(): Promise<unknown>
  }
>
