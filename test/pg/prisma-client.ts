import { execFileSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { resolve } from 'node:path'

const SCHEMA = 'examples/pg/schema.prisma'
const CLIENT = 'examples/pg/generated/client.ts'

const changedAt = (path: string) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

/** Generates the client for the examples' schema unless it is up to date, and returns the path of its module. */
export function generatePrismaClient() {
  const env = { ...process.env, CHECKPOINT_DISABLE: '1' }
  if (changedAt(CLIENT) <= Math.max(changedAt(SCHEMA), changedAt('package-lock.json')))
    execFileSync(process.execPath, ['node_modules/prisma/build/index.js', 'generate', '--schema', SCHEMA], { env })
  return resolve(CLIENT)
}
