import { prepareTemplate } from '../harness/cluster.js'

/** Each project with servers calls this. The first makes the template for all. */
export default async function setUp() {
  if (process.env.CLUSTER_TEMPLATE) return
  const cluster = await prepareTemplate()
  process.env.CLUSTER_TEMPLATE = cluster.primary.folder
  return () => cluster.stop()
}
