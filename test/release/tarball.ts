import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'))

/** Packs what has been built, and gives the tarball's path. */
export function pack(folder: string) {
  const name = execFileSync('npm', ['pack', '--ignore-scripts', '--silent', '--pack-destination', folder])
  return join(folder, name.toString().trim().split('\n').at(-1))
}

/**
 * Makes a project of the tarball and copies of its dependencies, so that no registry is needed. `others` are installed
 * too, and `postgres` among them is the package that `driver` names. Gives a function that writes a file there.
 */
export function install(tarball: string, folder: string, others: string[], driver = 'postgres') {
  const modules = join(folder, 'node_modules')
  mkdirSync(join(modules, 'postgres-resolver'), { recursive: true })
  execFileSync('tar', ['xzf', tarball, '--strip-components=1'], { cwd: join(modules, 'postgres-resolver') })

  const wanted = new Map(others.map((name) => [name, name === 'postgres' ? driver : name]))
  for (const name of Object.keys(packages[''].dependencies)) wanted.set(name, name)
  for (const [name, source] of wanted) {
    cpSync(join('node_modules', source), join(modules, name), { recursive: true })
    const { dependencies, optionalDependencies } = packages[`node_modules/${source}`]
    for (const needed of Object.keys({ ...dependencies, ...optionalDependencies }))
      if (!wanted.has(needed) && `node_modules/${needed}` in packages) wanted.set(needed, needed)
  }

  const write = (name: string, text: string) => {
    writeFileSync(join(folder, name), text)
    return join(folder, name)
  }
  write('package.json', '{"type": "module"}')
  return write
}
