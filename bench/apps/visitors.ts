import { setTimeout as pause } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { seededRandom } from '../../test/support/random.js'
import { type Application, ARTICLES, type Note, PAGE_SIZE, type Send, type Visit } from './application.js'

/** A visitor logs in again after this many steps. */
const VISIT_LENGTH = 40
const MAX_NOTES = 20

export interface Outcome {
  /** Each visitor's answers in order, to be compared with those of the run on the bare driver. */
  answers: unknown[][]
  /** Lists of notes that lacked the visitor's own last write. */
  stale: number
  failures: string[]
}

/**
 * Each visitor follows a script that depends only on its number. One step in ten writes a note and reads it back at once,
 * through the next process. The others read.
 */
export async function runVisitors(
  application: Application,
  newSend: () => Send,
  users: string[],
  steps: number,
  secondsPerStep: number,
): Promise<Outcome> {
  const outcome: Outcome = { answers: users.map(() => []), stale: 0, failures: [] }

  async function visitAs(user: string, number: number) {
    const [send, random, start] = [newSend(), seededRandom(7919 * (number + 1)), performance.now()]
    let visit: Visit
    let notes: Note[] = []
    let written: string[] = []

    async function readNotes() {
      notes = await visit.listNotes()
      const bodies = notes.map(({ body }) => body)
      if (!isDeepStrictEqual(bodies, written)) outcome.stale++
      return bodies
    }

    async function writeNote(step: number, isEdit: boolean) {
      const body = `note${String(step).padStart(6, '0')}`
      const edited = isEdit || notes.length >= MAX_NOTES ? notes[0] : undefined
      const answer = await (edited ? visit.editNote(edited.id, body) : visit.addNote(body))
      written = [...written.filter((each) => each !== edited?.body), body]
      return [answer, await readNotes()]
    }

    async function take(step: number, action: number, choice: number) {
      if (step % VISIT_LENGTH === 0) {
        visit = await application.logIn(send, user)
        return visit.profile()
      }
      if (action < 0.1) return writeNote(step, choice < 0.5)
      if (action < 0.25) return readNotes()
      if (action < 0.35) return visit.profile()
      if (action < 0.65) return visit.listArticles(Math.floor((choice * ARTICLES.length) / PAGE_SIZE))
      return visit.readArticle(ARTICLES[Math.floor(choice * ARTICLES.length)].slug)
    }

    for (let step = 0; step < steps; step++) {
      await pause(Math.max(0, start + (step + number / users.length) * secondsPerStep * 1000 - performance.now()))
      const failed = (error: Error) => void outcome.failures.push(error.message)
      outcome.answers[number].push(await take(step, random(), random()).catch(failed))
    }
  }

  await Promise.all(users.map(visitAs))
  return outcome
}
