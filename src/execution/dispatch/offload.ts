import type { Policy } from '../../base/options/schema.js'
import type { Telemetry } from '../../base/telemetry/telemetry.js'

/** Returns a function that says whether the next eligible read stays on the primary. */
export function withholder(offload: Policy['offload'], telemetry: Telemetry): () => boolean {
  if (offload === 1) return () => false
  const shareNow = (): number => {
    try {
      const share = typeof offload === 'number' ? offload : offload()
      if (typeof share === 'number' && share >= 0 && share <= 1) return share
    } catch {
      // The warning below covers a function that throws, too.
    }
    telemetry.warnOnce('offload', 'the offload function threw or returned no number from 0 to 1, so it counted as 0.')
    return 0
  }
  return () => Math.random() >= shareNow()
}
