import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { transformSync } from 'esbuild'

const AS_MODULE_EXPORTS = "if ('module.exports' in module.exports) module.exports = module.exports['module.exports'];"

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
}

/**
 * Copies some entry points to dist/cjs, for loaders that cannot `require` ESM: Jest, and Node before 20.19 and 22.12.
 * Each file is converted by itself, so that the entry points go on sharing their chunks and the state in them.
 */
export function writeCommonJs(entries, { outputs }) {
  const files = new Set(entries.map((entry) => `dist/${entry}.js`))
  for (const file of files) {
    for (const { path, external } of outputs[file].imports) if (!external) files.add(path)
    const { code } = transformSync(readFileSync(file, 'utf8'), {
      format: 'cjs',
      supported: { 'dynamic-import': false },
      footer: outputs[file].exports.includes('module.exports') ? AS_MODULE_EXPORTS : '',
    })
    write(file.replace('dist/', 'dist/cjs/'), code)
  }
  for (const file of readdirSync('dist', { recursive: true }).filter((name) => name.endsWith('.d.ts')))
    write(join('dist/cjs', file), readFileSync(join('dist', file), 'utf8').replace(/\/\/# sourceMappingURL=.*/, ''))
  write('dist/cjs/package.json', '{ "type": "commonjs" }\n')
}
