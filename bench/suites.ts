export interface Suite {
  file: string
  /** It runs once for each of these packages. postgres.js 4 by default. */
  drivers?: string[]
  /** Whether the client and the servers are kept to one core, where they cannot hide work on an idle one. */
  isPinned?: boolean
}

const ALL = ['postgres3', 'postgres', 'pg']

/** Each suite is an export of its file, runs in a process of its own, and has its own part of docs/benchmarks.md. */
export const SUITES: Record<string, Suite> = {
  mixes: { file: 'mixes' },
  network: { file: 'mixes' },
  reads: { file: 'overhead', drivers: ALL, isPinned: true },
  startup: { file: 'latency', drivers: ALL },
  peers: { file: 'peers', isPinned: true },
  faults: { file: 'peers' },
}
