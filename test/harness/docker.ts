import { GenericContainer } from 'testcontainers'
import { type Binaries, serverUser, throughPgCtl } from './binaries.js'

/** Runs the image's programs on the host's network and folder, so that the rest of the harness is the same. */
export async function inContainer(image: string, root: string): Promise<Binaries> {
  const container = await new GenericContainer(image)
    .withNetworkMode('host')
    .withBindMounts([
      { source: root, target: root },
      { source: '/etc/passwd', target: '/etc/passwd', mode: 'ro' },
    ])
    .withUser(String(serverUser?.uid ?? process.getuid?.()))
    .withEntrypoint(['sleep', 'infinity'])
    .start()
  async function run(program: string, args: string[]) {
    const { exitCode, output } = await container.exec([program, ...args])
    if (exitCode !== 0) throw new Error(`${program} failed: ${output}`)
  }
  return { run, ...throughPgCtl(run), close: () => container.stop() }
}
