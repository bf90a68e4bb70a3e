const escaped = (text: string) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;')

const label = (x: number, y: number, text: string, attributes = '') =>
  `<text x="${x}" y="${y}" ${attributes}>${escaped(text)}</text>`

const picture = (title: string, width: number, height: number, parts: string[]) =>
  `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12" fill="#222">
<title>${escaped(title)}</title>
<rect width="100%" height="100%" fill="#fff"/>
${[label(12, 22, title, 'font-size="14" font-weight="bold"'), ...parts].join('\n')}
</svg>
`

const OURS = '#1f6fb5'

/** Ratios as bars from zero, with their errors as whiskers. */
export function barChart(title: string, points) {
  const [left, length, top, step, end] = [340, 360, 44, 22, 1.1]
  const x = (ratio: number) => Math.round(left + (Math.min(ratio, end) / end) * length)
  const bottom = top + points.length * step
  const grid = [0, 0.25, 0.5, 0.75, 1].flatMap((ratio) => [
    `<path d="M${x(ratio)} ${top - 4}V${bottom}" stroke="${ratio === 1 ? '#555' : '#ddd'}"/>`,
    label(x(ratio), bottom + 16, String(ratio), 'text-anchor="middle"'),
  ])
  const bars = points.flatMap(({ measure, value, error, isResolved }, index) => {
    const y = top + index * step + 9
    return [
      label(left - 8, y + 4, measure, 'text-anchor="end"'),
      `<path d="M${left} ${y}H${x(value)}" stroke="${/Pgpool|withReplicas/.test(measure) ? '#b8bcc2' : '#7fb2e0'}" stroke-width="15"/>`,
      `<path d="M${x(value - (error || 0))} ${y}H${x(value + (error || 0))}" stroke="#222"/>`,
      label(left + length + 6, y + 4, `${value.toFixed(2)}${isResolved ? '' : ', unresolved'}`),
    ]
  })
  return picture(title, left + length + 116, bottom + 28, [...grid, ...bars])
}

/** The peers often coincide, so their lines are dashed differently. */
const LINES = {
  "Drizzle's withReplicas": 'stroke="#d9822b" stroke-width="2" stroke-dasharray="7 4"',
  'Pgpool-II': 'stroke="#555" stroke-width="2" stroke-dasharray="2 4"',
  'postgres-resolver': `stroke="${OURS}" stroke-width="3"`,
}

/** A column for each mix: the share of reads on the replica above, and the share that was stale below. */
export function lagChart(points) {
  const distinct = (field: string) => [...new Set(points.map((point) => point[field]))]
  const [mixes, lags] = [distinct('mix'), distinct('lag')]
  const [left, width, gap, height] = [78, 210, 36, 110]
  const worst = Math.max(0.01, ...points.map(({ stale }) => stale))
  const panels = [
    { field: 'offloaded', name: 'on the replica', top: 84, end: 1 },
    { field: 'stale', name: 'stale', top: 224, end: Math.ceil(worst * 50) / 50 },
  ]
  const bottom = panels[1].top + height
  const shown = Object.entries(LINES).filter(([name]) => distinct('contender').includes(name))

  const parts = shown
    .toReversed()
    .flatMap(([name, style], index) => [
      `<path d="M${left + index * (width + gap)} 44h30" ${style}/>`,
      label(left + index * (width + gap) + 38, 48, name),
    ])
  for (const [column, mix] of mixes.entries()) {
    const start = left + column * (width + gap)
    const x = (lag) => Math.round(start + 10 + (lags.indexOf(lag) / (lags.length - 1)) * (width - 20))
    parts.push(label(start + width / 2, 72, mix, 'text-anchor="middle" font-weight="bold"'))
    parts.push(...lags.map((lag) => label(x(lag), bottom + 18, lag.toLocaleString('en'), 'text-anchor="middle"')))
    for (const { field, name, top, end } of panels) {
      const y = (share: number) => Number((top + height * (1 - share / end)).toFixed(1))
      for (const share of [0, end / 2, end]) {
        parts.push(`<path d="M${start} ${y(share)}h${width}" stroke="#ddd"/>`)
        if (column === 0) parts.push(label(start - 6, y(share) + 4, `${Math.round(share * 100)}%`, 'text-anchor="end"'))
      }
      if (column === 0)
        parts.push(label(-y(end / 2), 24, name, 'transform="rotate(-90)" text-anchor="middle" font-weight="bold"'))
      for (const [contender, style] of shown) {
        const own = points.filter((point) => point.mix === mix && point.contender === contender)
        parts.push(
          `<path d="M${own.map((point) => `${x(point.lag)} ${y(point[field])}`).join('L')}" fill="none" ${style}/>`,
        )
      }
    }
  }
  const right = left + mixes.length * (width + gap) - gap
  parts.push(label((left + right) / 2, bottom + 40, 'replica lag, ms', 'text-anchor="middle"'))
  return picture('Reads on the replica, and stale reads, at 400 operations a second', right + 16, bottom + 52, parts)
}
