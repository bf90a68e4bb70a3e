import type { Report, Section } from './doctor.js'

const LINE_WIDTH = 100
const LABEL_WIDTH = '  PROBLEM  '.length

const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? '' : 's'}`

/** The report as plain text, for a terminal or a ticket. */
export function formatReport({ sound, sections }: Report): string {
  const findings = sections.flatMap((section) => section.findings)
  const problems = findings.filter(({ level }) => level === 'problem').length
  const totals = `${count(problems, 'problem')}, ${count(findings.length - problems, 'warning')}`
  return [...sections.map(formatSection), `The set-up is ${sound ? 'sound' : 'not sound'}: ${totals}.`].join('\n\n')
}

function formatSection({ name, summary, findings }: Section): string {
  const lines = findings.flatMap(({ level, message, cure }) => [
    ...paragraph(level === 'problem' ? 'PROBLEM' : 'warning', message),
    ...paragraph('', `Cure: ${cure}`),
  ])
  return [`${name}  ${summary}`.trimEnd(), ...(lines.length > 0 ? lines : ['  ok'])].join('\n')
}

function paragraph(label: string, text: string): string[] {
  const lines = text.match(new RegExp(`\\S.{0,${LINE_WIDTH - LABEL_WIDTH - 1}}(?=\\s|$)|\\S+`, 'g')) ?? []
  return lines.map((line, index) => `  ${index === 0 ? label : ''}`.padEnd(LABEL_WIDTH) + line)
}
