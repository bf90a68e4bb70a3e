import type { Comparison } from './rounds.js'

/** A line of a table in docs/benchmarks.md. */
export interface Row {
  cells: Record<string, string>
  /** The table's name, where it is not the suite's. */
  table?: string
  /** The numbers that a chart is drawn from. */
  point?: Record<string, string | number | boolean>
}

export interface Target {
  atLeast?: number
  atMost?: number
}

export const short = (value: number) =>
  Number.isInteger(value) || Math.abs(value) >= 100 ? value.toFixed(0) : value.toFixed(Math.abs(value) >= 10 ? 1 : 2)

export const percent = (share: number) => (Number.isNaN(share) ? 'n/a' : `${(share * 100).toFixed(1)}%`)

export function verdict(value: number, { atLeast, atMost }: Target, isResolved = true) {
  const bound = atLeast !== undefined ? `≥ ${atLeast}` : atMost !== undefined ? `≤ ${atMost}` : ''
  const isMet = value >= (atLeast ?? value) && value <= (atMost ?? value)
  return [bound, isResolved ? !isMet && '**missed**' : '**unresolved**'].filter(Boolean).join(', ')
}

const withError = ({ value, error }) => `${value.toFixed(3)} ± ${error.toFixed(3)}`

/** The subject's throughput as a share of the baseline's. */
export function throughputRow(measure: string, comparison: Comparison, target: Target = {}, subject = 'subject'): Row {
  const share = (side: string) => comparison.timeRatio('baseline', side)
  const cpu = (side: string) => short(comparison.typical(side, 'cpu') * 1000)
  const [{ value, error }, control] = [share(subject), share('control').value]
  const isResolved = Math.abs(control - 1) <= 0.02
  return {
    cells: {
      measure,
      throughput: withError({ value, error }),
      control: control.toFixed(3),
      'client CPU, µs': `${cpu(subject)} against ${cpu('baseline')}`,
      ...(comparison.has('other') && { 'other build': `${withError(share('other'))}, ${cpu('other')} µs` }),
      target: verdict(value, target, isResolved),
    },
    point: { measure, value, error, isResolved },
  }
}

/** The subject's time as a multiple of the baseline's. `tolerance` is how far from 1 the control may be. */
export function timeRow(measure: string, comparison: Comparison, target: Target, tolerance: number, more = {}): Row {
  const [ratio, control] = ['subject', 'control'].map((side) => comparison.timeRatio(side, 'baseline'))
  return {
    cells: {
      measure,
      'times as long': withError(ratio),
      control: control.value.toFixed(3),
      ...more,
      target: verdict(ratio.value, target, Math.abs(control.value - 1) <= tolerance),
    },
  }
}
