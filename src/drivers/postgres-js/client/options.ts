import type postgres from 'postgres'
import type { NodeFields, NodeView, SharedOptions } from '../../../base/options/types.js'

type CustomTypes = Record<string, postgres.PostgresType>

/** Driver options for one node, with an address either in `url` or in `host` and `port`. */
export interface NodeOptions extends postgres.Options<CustomTypes>, NodeFields {}

/** `undefined` is in the type for the sake of `process.env.REPLICA_URL`. An unset value throws INVALID_OPTIONS. */
// biome-ignore lint/suspicious/noExplicitAny: a client with any custom types will do
export type NodeInput = string | NodeOptions | postgres.Sql<any> | undefined

/** A node, as a balancer and `sql.cluster` show it. The figures are live. */
export interface ClusterNode extends NodeView<postgres.Sql> {}

/** Times are in seconds. docs/options.md has the defaults. */
export interface ResolverOptions extends SharedOptions<NodeInput, postgres.Sql> {}
