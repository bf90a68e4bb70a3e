import { spawnSync } from 'node:child_process'
import { chmodSync } from 'node:fs'
import { join } from 'node:path'
import { giveToServerUser } from '../harness/binaries.js'
import type { Cluster } from '../harness/cluster.js'

export const hasOpenssl = spawnSync('openssl', ['version']).status === 0

const REQUEST =
  'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1'

/** Gives every server one self-signed certificate, and returns its path. */
export async function enableTls(cluster: Cluster) {
  const [key, certificate] = ['server.key', 'server.crt'].map((name) => join(cluster.root, name))
  spawnSync('openssl', [...REQUEST.split(' '), '-keyout', key, '-out', certificate])
  chmodSync(key, 0o600)
  giveToServerUser(key)
  for (const server of cluster.servers) await server.set({ ssl: 'on', ssl_key_file: key, ssl_cert_file: certificate })
  return certificate
}
