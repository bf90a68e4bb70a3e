import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { deflateRawSync } from 'node:zlib'
import { noticesFor } from './notices.mjs'

/** Stands in for Emscripten's factory, and hands it the module so that it never looks for a file. */
function factoryWithWasm(folder) {
  const wasm = readFileSync(join(folder, 'libpg-query.wasm'))
  // Inflating takes a third of the time that V8 needs to scan the same bytes as a plain base64 string.
  const deflated = deflateRawSync(wasm, { level: 9 }).toString('base64')
  return `/*!\n${noticesFor(['libpg-query'])}*/
    import { inflateRawSync } from 'node:zlib'
    import createModule from './libpg-query.js'

    let compiled
    export default async function () {
      compiled ??= WebAssembly.compile(inflateRawSync(Buffer.from('${deflated}', 'base64'), { chunkSize: ${wasm.length + 1} }))
      const module = await compiled
      return new Promise((resolve, reject) => {
        const instantiateWasm = (imports, receive) => void WebAssembly.instantiate(module, imports).then(receive, reject)
        createModule({ instantiateWasm }).then(resolve, reject)
      })
    }`
}

/**
 * libpg-query reads its .wasm file from beside itself as soon as it is imported. webpack and Turbopack follow that file
 * and fail, and esbuild leaves it behind. This esbuild plugin leaves nothing but JavaScript for them to find.
 */
export const embedWasm = {
  name: 'embed-wasm',
  setup(build) {
    const options = build.initialOptions
    // Without these names, Emscripten's code takes none of its paths that need a file system or a module loader.
    options.define = { ...options.define, __dirname: 'undefined', __filename: 'undefined', define: 'undefined' }
    build.onResolve({ filter: /^node:/ }, ({ importer }) =>
      importer.endsWith('libpg-query.js') ? { path: 'unused', namespace: 'empty' } : null,
    )
    build.onLoad({ filter: /^/, namespace: 'empty' }, () => ({ contents: '' }))

    build.onResolve({ filter: /^\.\/libpg-query\.js$/, namespace: 'file' }, ({ importer, resolveDir }) =>
      /libpg-query.wasm.index\.c?js$/.test(importer)
        ? { path: 'wasm', namespace: 'embedded', pluginData: resolveDir }
        : null,
    )
    build.onLoad({ filter: /^/, namespace: 'embedded' }, ({ pluginData: folder }) => ({
      contents: factoryWithWasm(folder),
      resolveDir: folder,
    }))
  },
}
