import { chmodSync, existsSync, mkdtempSync, rmSync, statfsSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { prepareTemplate } from '../harness/cluster.js'

const MEMORY_FOLDER = '/dev/shm'
const BYTES_NEEDED = 4e9

/** Copying and removing data folders takes a third less time in memory than on a disk. */
function fastestFolder() {
  if (!existsSync(MEMORY_FOLDER) || !process.env.POSTGRES_BIN) return tmpdir()
  const { bavail, bsize } = statfsSync(MEMORY_FOLDER)
  return bavail * bsize > BYTES_NEEDED ? MEMORY_FOLDER : tmpdir()
}

/** Each project with servers calls this. The first call runs initdb for all, and makes the folder for their clusters. */
export default async function setUp() {
  if (process.env.CLUSTER_TEMPLATE) return
  const template = await prepareTemplate()
  const folder = mkdtempSync(join(fastestFolder(), 'postgres-resolver-clusters-'))
  chmodSync(folder, 0o755)
  process.env.CLUSTER_TEMPLATE = template.primary.folder
  process.env.CLUSTERS_FOLDER = folder
  return async () => {
    await template.stop()
    rmSync(folder, { recursive: true, force: true, maxRetries: 10 })
  }
}
