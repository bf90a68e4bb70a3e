export interface LibpgQuery {
  parseSync(text: string): unknown
}

/**
 * The build puts the package and its WebAssembly into one JavaScript module, which any bundler can follow. Rejects
 * where WebAssembly cannot be compiled at run time, as under workerd.
 */
export async function importLibpgQuery(): Promise<LibpgQuery> {
  const { loadModule, parseSync } = await import('libpg-query')
  await loadModule()
  return { parseSync }
}
