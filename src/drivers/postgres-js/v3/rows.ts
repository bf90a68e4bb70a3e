/**
 * Version 3 goes on counting rows after a statement has failed part-way, so the next result on that connection starts
 * with as many holes. A cancelled or retried read would leave them to another caller.
 */
export function closeGap(result: unknown): void {
  if (!Array.isArray(result) || result.length === 0) return
  if (!(0 in result)) result.splice(0, result.length - result.reduce((count) => count + 1, 0))
  // Of a string of several statements, the first has the holes.
  else if (!('command' in result)) closeGap(result[0])
}
