import type { Endpoint } from '../driver/port.js'
import type { Policy } from './schema.js'
import type { Role } from './types.js'

/** A node as configured. */
export interface NodeSpec {
  /** Equal for two specs of the same node. */
  readonly key: string
  readonly name: string | undefined
  readonly declared: Role
  readonly weight: number
  readonly balanced: boolean
  readonly endpoint: Endpoint
}

/** One client's options, complete and checked. */
export interface Config {
  readonly policy: Policy
  readonly nodes: readonly NodeSpec[]
  /** Asks the user's `nodes` function for the present list. */
  readonly discover: (() => Promise<NodeSpec[]>) | null
  /** False for a plain client: one server, no probes, no parser. */
  readonly monitored: boolean
  /** Whether no replica may serve, or be elected, until the configured primary has answered and matched. */
  readonly verifiesReplicas?: boolean
}
