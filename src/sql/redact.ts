import { withEscapeStrings } from './escape-strings.js'
import { Lexer } from './lexer.js'

const MAX_LENGTH = 200

/** The start of a text on one line, with `?` for each constant or list of them, and without its comments. */
export function redact(text: string): string {
  const lexer = new Lexer(text)
  // Where the server might end a string elsewhere, nothing after its start is safe to show.
  const isAmbiguous = withEscapeStrings(text) !== null
  let [shown, previousEnd] = ['', 0]
  while (shown.length < MAX_LENGTH && lexer.next() !== 'end') {
    const { kind, start, end } = lexer
    if (kind === 'comment') continue
    if (kind === 'string' && isAmbiguous) break
    const isValue =
      kind === 'string' ||
      kind === 'number' ||
      kind === 'parameter' ||
      /^(true|false)$/.test(kind === 'word' ? lexer.value : '')
    // The rest of a number such as 0xFF or 1_000 is a word to the lexer.
    const isRestOfValue = kind === 'word' && start === previousEnd && shown.endsWith('?')
    if (!isRestOfValue)
      shown += (start > previousEnd && shown ? ' ' : '') + (isValue ? '?' : lexer.source.replace(/\s+/g, ' '))
    shown = shown.replace(/\?, ?\?$/, '?')
    previousEnd = end
  }
  return lexer.kind === 'end' ? shown : `${shown.slice(0, MAX_LENGTH)} …`
}
