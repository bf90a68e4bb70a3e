import { readdirSync, readFileSync } from 'node:fs'

/** The licences of packages that the build copies into dist, and of the C code inside libpg-query's WebAssembly. */
export function noticesFor(packages) {
  return packages
    .map((name) => {
      const read = (file) => readFileSync(`node_modules/${name}/${file}`, 'utf8')
      const licence = read(readdirSync(`node_modules/${name}`).find((file) => file.startsWith('LICENSE')))
      const inside = name === 'libpg-query' ? `\n${readFileSync('build/wasm-licenses.txt', 'utf8')}` : ''
      return `== ${name} ${JSON.parse(read('package.json')).version} ==\n\n${licence.trim()}\n${inside}`
    })
    .join('\n')
}
