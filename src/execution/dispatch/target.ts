import type { Node } from '../../cluster/node.js'

/** Where a client's operations go: by their verdicts, to one role, or to one node. */
export type Target = 'auto' | 'primary' | 'replica' | Node
