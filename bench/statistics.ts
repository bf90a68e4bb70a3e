export const sum = (values: number[]) => values.reduce((total, value) => total + value, 0)
export const mean = (values: number[]) => sum(values) / values.length

const sorted = (values: number[]) => values.toSorted((left, right) => left - right)

export const quantile = (values: number[], share: number) => sorted(values)[Math.round((values.length - 1) * share)]

/** The mean of the middle half: deaf to outliers like the median, and steadier. */
export function midmean(values: number[]) {
  const cut = Math.floor(values.length / 4)
  return mean(sorted(values).slice(cut, values.length - cut))
}

export function standardError(values: number[]) {
  const centre = mean(values)
  return Math.sqrt(sum(values.map((value) => (value - centre) ** 2)) / (values.length - 1) / values.length)
}
