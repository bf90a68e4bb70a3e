import { readFileSync } from 'node:fs'
import Module from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** Finds each copy of a driver as Node loads it, by `require` or by `import`. */

export interface DriverListeners {
  /** Called once a copy's `lib/index.js` has run. Changes `pg` in place, and returns the class for `pg/lib/client`. */
  onPg(pg: object, version: string): unknown
  /** Returns what the program gets in place of the driver's function. */
  onPostgresJs(postgres: object, version: string): unknown
}

interface Loadable extends NodeJS.Module {
  load(filename: string): void
}

const ENTRY_FILE = /^(.*?)[\\/](lib[\\/]index|lib[\\/]client|cjs[\\/]src[\\/]index|src[\\/]index)\.js$/

/** The generated ES module finds `onPostgresJs` under this global symbol. */
const WRAP = 'postgres-resolver wrap postgres'

export function watchDrivers(listeners: DriverListeners): void {
  watchCommonJs(listeners)
  watchImports(listeners)
}

/** node-postgres is CommonJS, so this also covers its `import`. */
function watchCommonJs({ onPg, onPostgresJs }: DriverListeners): void {
  const cache = Reflect.get(Module, '_cache') as NodeJS.Dict<NodeJS.Module>

  function examine(module: NodeJS.Module, filename: string): void {
    const [, folder = '', file = ''] = ENTRY_FILE.exec(filename) ?? []
    const { name, version } = folder ? manifestOf(folder) : {}
    if (name === 'postgres' && file.includes('src')) {
      const { exports } = module
      // `require` of an ES module gives its namespace.
      module.exports =
        typeof exports === 'function'
          ? onPostgresJs(exports, String(version))
          : { ...exports, default: onPostgresJs(exports.default, String(version)) }
    } else if (name === 'pg' && file.endsWith('index')) {
      const Client = onPg(module.exports, String(version))
      const clientFile = cache[join(folder, 'lib', 'client.js')]
      if (clientFile && Client) clientFile.exports = Client
    } else if (name === 'pg' && !cache[join(folder, 'lib', 'index.js')]?.children.includes(module))
      module.require('./index.js')
  }

  // Node 20 has no public hook for `require`. Tracers and tsx wrap other members, so the order does not matter.
  const prototype = Module.prototype as unknown as Loadable
  const { load } = prototype
  prototype.load = function (this: Loadable, filename, ...rest): void {
    load.call(this, filename, ...rest)
    examine(this, filename)
  }
  // An earlier preload may have loaded a driver already.
  for (const [filename, module] of Object.entries(cache)) if (module?.loaded) examine(module, filename)
}

function manifestOf(folder: string): { name?: unknown; version?: unknown } {
  try {
    return JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) ?? {}
  } catch {
    return {}
  }
}

/**
 * An ES module's exports cannot be changed, so an import of postgres.js is resolved to a module that wraps it. So is an
 * import of `pg/lib/client`, whose exports Node notes before `lib/index.js` has finished.
 */
function watchImports({ onPostgresJs }: DriverListeners): void {
  Reflect.set(globalThis, Symbol.for(WRAP), onPostgresJs)
  const registerHooks = Reflect.get(Module, 'registerHooks') as ((hooks: object) => void) | undefined
  if (registerHooks) {
    const resolve = (specifier: string, context: ResolveContext, next: (...args: unknown[]) => Resolved): Resolved =>
      redirect(next(specifier, context), context, WRAP, readFileSync, fileURLToPath)
    registerHooks({ resolve })
    return
  }
  // Before Node 22.15 hooks run in a thread of their own, which gets `redirect` as text.
  const hooks = `import { readFileSync } from 'node:fs'
    import { fileURLToPath } from 'node:url'
    export const resolve = async (specifier, context, next) =>
      (${redirect})(await next(specifier, context), context, ${JSON.stringify(WRAP)}, readFileSync, fileURLToPath)`
  Module.register?.(`data:text/javascript,${encodeURIComponent(hooks)}`)
}

interface ResolveContext {
  readonly parentURL?: string | undefined
  readonly conditions: Iterable<string>
}

interface Resolved {
  readonly url: string
}

/** Must use nothing but its parameters and the globals, since it may be sent to another thread as text. */
function redirect(
  resolved: Resolved,
  { parentURL = '', conditions }: ResolveContext,
  wrap: string,
  readFile: typeof readFileSync,
  toPath: typeof fileURLToPath,
): Resolved {
  // Another hook may have added a query to the URL, and may import the module again from there.
  const [url = ''] = resolved.url.split('?')
  if (!/^file:.*\/(src\/index|lib\/client)\.js$/.test(url) || [...conditions].includes('require')) return resolved
  if (parentURL.startsWith(url) || parentURL.includes(encodeURIComponent(wrap))) return resolved
  try {
    const { name, version } = JSON.parse(readFile(toPath(new URL('../package.json', url)), 'utf8'))
    if (name !== (url.endsWith('client.js') ? 'pg' : 'postgres')) return resolved
    const source =
      name === 'pg'
        ? `import pg from ${JSON.stringify(new URL('index.js', url))}; export default pg.Client`
        : `import postgres from ${JSON.stringify(url)}
          export * from ${JSON.stringify(url)}
          export default globalThis[Symbol.for(${JSON.stringify(wrap)})]?.(postgres, ${JSON.stringify(version)}) ?? postgres`
    return {
      url: `data:text/javascript,${encodeURIComponent(source)}`,
      format: 'module',
      shortCircuit: true,
    } as Resolved
  } catch {
    return resolved
  }
}
