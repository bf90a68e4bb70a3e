import type { ControlConnection } from '../../base/driver/port.js'
import type { CheckResult, HealthCheck, NodeView } from '../../base/options/types.js'
import type { Node } from '../node.js'
import { identityIn, type ProbeResult, type ServerDescription } from '../topology/description.js'
import {
  type Answers,
  answersIn,
  isRefusal,
  NONE_REFUSED,
  QUESTIONS,
  type Question,
  selectOf,
} from '../wal/questions.js'

const ASKED = Object.keys(QUESTIONS) as Question[]
/** What a server refused is asked again after this long, in case it has been granted. */
const REFUSAL_MEMORY = 300_000

/** All that can change on a running primary, but for a new subscription. The rest costs as much again to ask. */
const CHANGING: readonly Question[] = ['standby', 'instance', 'insertedLsn', 'flushedLsn', 'nextXid', 'endedXid']
const FULL_PROBE_EVERY = 30_000

/** The latest full probe on each connection to a primary. */
const fullProbes = new WeakMap<ControlConnection, { readonly answers: Answers; readonly at: number }>()

export const NOTHING_KNOWN = {
  systemId: null,
  timeline: null,
  instance: null,
  database: null,
  subscriber: false,
  hasLsns: false,
  hasXids: false,
  assumed: false,
}

export function resultWithout(description: ServerDescription, lag: number | null = null): ProbeResult {
  return { description, answers: {}, geometry: null, lag }
}

export async function probe(control: ControlConnection, node: Node): Promise<ProbeResult> {
  const answers = (await askForChanges(control, node)) ?? (await askAll(control, node))
  const identity = identityIn(answers)
  const { standby, instance, systemId, timeline } = identity
  const { pageSize, segmentSize, replayedLsn, insertedLsn, flushedLsn, nextXid, endedXid } = answers
  const geometry = pageSize && segmentSize ? { pageSize: Number(pageSize), segmentSize: Number(segmentSize) } : null
  const hasLsns = [instance, systemId, timeline, geometry, standby ? replayedLsn : insertedLsn && flushedLsn].every(
    Boolean,
  )
  const hasXids = [instance, endedXid, standby || nextXid].every(Boolean)
  const database = answers.database ?? null
  const subscriber = answers.subscriber === 't'
  const description = { ...identity, database, subscriber, hasLsns, hasXids, assumed: false }
  return { description, answers, geometry, lag: null }
}

/** Null where a full probe is due, or another server has answered. */
async function askForChanges(control: ControlConnection, node: Node): Promise<Answers | null> {
  const full = fullProbes.get(control)
  if (!full || node.clock.now() - full.at > FULL_PROBE_EVERY || node.address.isPooled) return null
  const [row = []] = await control.runOften(selectOf(CHANGING, node.refused)).catch((error: unknown) => {
    if (isRefusal(error)) return []
    throw error
  })
  const changes = answersIn(row, CHANGING)
  const isSamePrimary = changes.standby === 'f' && changes.instance && changes.instance === full.answers.instance
  return isSamePrimary ? { ...full.answers, ...changes } : null
}

async function askAll(control: ControlConnection, node: Node): Promise<Answers> {
  const askWithout = async (refused: ReadonlySet<Question>): Promise<Answers> => {
    const text = selectOf(ASKED, refused)
    // Planning the probe costs the server several times what running it does.
    const isRepeat = refused === node.refused && node.description?.standby === true && !node.address.isPooled
    const [row = []] = await (isRepeat ? control.runOften(text) : control.run(text))
    node.refused = refused
    const answers = answersIn(row, ASKED)
    if (answers.standby === 'f' && node.serverType === 'primary')
      fullProbes.set(control, { answers, at: node.clock.now() })
    else fullProbes.delete(control)
    return answers
  }
  try {
    return await askWithout(node.clock.now() - node.refusedAt < REFUSAL_MEMORY ? node.refused : NONE_REFUSED)
  } catch (error) {
    if (!isRefusal(error)) throw error
    const refused = new Set<Question>()
    for (const question of ASKED)
      if (question !== 'standby' && (await refuses(control, question))) refused.add(question)
    node.refusedAt = node.clock.now()
    return askWithout(refused)
  }
}

async function refuses(control: ControlConnection, question: Question): Promise<boolean> {
  try {
    await control.run(selectOf([question], NONE_REFUSED))
    return false
  } catch (error) {
    if (isRefusal(error)) return true
    throw error
  }
}

/**
 * The user's own probe, and then ours. The role is the one that it returns, else the server's answer, else the
 * configured one. Where that is not the server's, nothing else that the server says of itself is used.
 */
export async function probeWith(
  check: HealthCheck,
  control: ControlConnection,
  view: NodeView,
  node: Node,
): Promise<ProbeResult> {
  const result = await check(control.client, view)
  if (result === false) throw new Error('health.check returned false')
  const { role, lag: seconds } = Object(result) as CheckResult
  const lag = typeof seconds === 'number' ? seconds * 1000 : null
  const stated = role === 'primary' || role === 'replica' ? role : null
  const probed = await probe(control, node).catch((error: unknown) => {
    if (!isRefusal(error) || (stated ?? node.declared) === 'unknown') throw error
    return null
  })
  const standby = stated || !probed ? (stated ?? node.declared) === 'replica' : probed.description.standby
  return probed?.description.standby === standby
    ? { ...probed, lag }
    : resultWithout({ ...NOTHING_KNOWN, standby }, lag)
}
