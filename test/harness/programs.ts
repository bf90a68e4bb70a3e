import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/** Debian keeps servers such as PgBouncer and HAProxy in a folder that an ordinary user's PATH lacks. */
export const PROGRAM_PATH = `${process.env.PATH}${delimiter}/usr/sbin`

/** For `test.runIf`. Always true in CI, so that a missing program fails its tests there and does not skip them. */
export const hasProgram = (name: string) =>
  Boolean(process.env.CI) || PROGRAM_PATH.split(delimiter).some((folder) => existsSync(join(folder, name)))
