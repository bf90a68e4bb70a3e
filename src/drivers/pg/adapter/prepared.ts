import type { Wire } from './internals.js'

/** A real connection serves many clients, each with its own idea of what a statement's name stands for. */

/** No text is equal to it, so the statement is closed and parsed again on its next use. */
const STALE = '\0'

export function makeRoomFor(wire: Wire, name: string, text: unknown): void {
  const prepared = wire.parsedStatements[name]
  if (typeof prepared !== 'string' || prepared === text || typeof text !== 'string') return
  wire.close({ type: 'S', name })
  delete wire.parsedStatements[name]
}

/**
 * pg's pool drops a client whose query failed, which also rids it of a plan that DDL has spoilt. Returns whether the
 * server had parsed the statement.
 */
export function forgetStatement(wire: Wire, name: string): boolean {
  const wasParsed = wire.parsedStatements[name] !== undefined
  wire.parsedStatements[name] = STALE
  delete wire.submittedNamedStatements?.[name]
  return wasParsed
}

export function forgetStatements(wire: Wire): void {
  wire.parsedStatements = {}
}
