import type postgres from 'postgres'
import type { TemplateClient } from './template-client.js'

type Begin = (body: (handle: unknown) => Promise<unknown>) => Promise<unknown>

/** Runs the driver's large object code in a transaction of ours. */
export async function openLargeObject(
  template: TemplateClient,
  begin: Begin,
  args: unknown[],
): Promise<postgres.LargeObject> {
  let transaction: Promise<unknown> | undefined
  // The driver calls its own client's `begin`, synchronously. The template has no other use for that member.
  template.handle.begin = (body) => (transaction = begin(body as Parameters<Begin>[0]))
  const object = await (template.handle.largeObject as (...args: unknown[]) => Promise<postgres.LargeObject>)(...args)
  const { close } = object
  // The driver's `close` resolves before the commit, too early for a read that should see the object.
  object.close = async () => {
    await close()
    await transaction
  }
  return object
}
