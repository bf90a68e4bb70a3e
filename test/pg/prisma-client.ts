import { execFileSync } from 'node:child_process'
import { resolve } from 'node:path'

/** Generates the client for the examples' schema, and returns the path of its module. */
export function generatePrismaClient() {
  execFileSync(
    process.execPath,
    ['node_modules/prisma/build/index.js', 'generate', '--schema', 'examples/pg/schema.prisma'],
    {
      env: { ...process.env, CHECKPOINT_DISABLE: '1' },
    },
  )
  return resolve('examples/pg/generated/client.ts')
}
