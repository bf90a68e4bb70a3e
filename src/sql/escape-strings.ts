import { Lexer } from './lexer.js'

/**
 * With `standard_conforming_strings` off, a backslash escapes a quote in any string, and any session may have it off.
 * Returns the text with an E before each plain string, which is how such a session reads it. Null where it would find the
 * same tokens, or would refuse the text.
 */
export function withEscapeStrings(text: string): string | null {
  if (!text.includes("\\'")) return null
  // A string or a comment that is not closed swallows this mark.
  const [escaping, standard] = [new Lexer(`${text}\n;`, true), new Lexer(`${text}\n;`)]
  let [rewritten, copied, differs, last] = ['', 0, false, '']
  while (escaping.next() !== 'end') {
    standard.next()
    differs ||= standard.end !== escaping.end
    last = text[escaping.start] ?? ';'
    if (last === '\\') return null
    if (last !== "'") continue
    rewritten += `${text.slice(copied, escaping.start)} E`
    copied = escaping.start
  }
  return differs && last === ';' ? rewritten + text.slice(copied) : null
}
