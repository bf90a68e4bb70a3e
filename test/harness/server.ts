import { appendFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import postgres from 'postgres'
import { type Binaries, giveToServerUser, readPidFile } from './binaries.js'
import { until } from './until.js'

export type Settings = Record<string, string | number>

/** An ordinary role, which owns the database. */
export const LOGIN = { user: 'app', password: 'p4ss/w@rd' }

export const urlFor = (port: number, host = '127.0.0.1') =>
  `postgres://${LOGIN.user}:${encodeURIComponent(LOGIN.password)}@${host}:${port}/app`

/** One PostgreSQL server on loopback. */
export class Server {
  readonly url: string
  private superuser: postgres.Sql | null = null

  constructor(
    readonly name: string,
    readonly port: number,
    readonly folder: string,
    private readonly binaries: Binaries,
  ) {
    this.url = urlFor(port)
  }

  /** A plain client as the superuser, for asking the server itself. */
  get admin() {
    this.superuser ??= this.connect('app')
    return this.superuser
  }

  get isRunning() {
    return existsSync(join(this.folder, 'postmaster.pid'))
  }

  get majorVersion() {
    return Number(readFileSync(join(this.folder, 'PG_VERSION'), 'utf8'))
  }

  connect(database: string) {
    return postgres({ host: '127.0.0.1', port: this.port, user: 'postgres', database, max: 2, onnotice: () => {} })
  }

  async start() {
    await this.binaries
      .start(this)
      .catch((cause) => Promise.reject(new Error(`${this.name} did not start:\n${this.log()}`, { cause })))
  }

  /** `immediate` is a crash: nothing is flushed and no goodbye is said. */
  async stop(mode: 'fast' | 'immediate' = 'fast') {
    const { superuser } = this
    this.superuser = null
    await superuser?.end({ timeout: 0 })
    if (this.isRunning) await this.binaries.stop(this, mode)
  }

  kill() {
    return this.stop('immediate')
  }

  /** For a process that is exiting and cannot wait. */
  signalToQuit() {
    if (!this.isRunning || process.env.POSTGRES_IMAGE) return
    process.kill(readPidFile(this.folder).pid, 'SIGQUIT')
  }

  /** Kills one backend, so that the server ends all the others and recovers, under the same start time. */
  async crashBackend() {
    const log = this.watchLog()
    const { admin } = this
    // The backend runs the command, so that it also works in a container.
    await admin.unsafe("copy (select) to program 'kill -9 $PPID'").catch(() => {})
    this.superuser = null
    await admin.end({ timeout: 0 })
    await until(() => log().includes('ready to accept'))
  }

  async promote() {
    await this.admin`select pg_promote(false)`
    await until(async () => !(await this.admin`select pg_is_in_recovery() as standby`)[0].standby)
  }

  /** Takes effect at the next start. */
  configure(settings: Settings) {
    const lines = Object.entries(settings).map(([name, value]) => `${name} = '${value}'\n`)
    appendFileSync(join(this.folder, 'postgresql.auto.conf'), lines.join(''))
  }

  /** Takes effect now. */
  async set(settings: Settings) {
    const loadedAt = async () => (await this.admin`select pg_conf_load_time()::text as at`)[0].at
    const before = await loadedAt()
    this.configure(settings)
    await this.admin`select pg_reload_conf()`
    await until(async () => (await loadedAt()) !== before)
  }

  /** Makes it a standby of whatever listens on a port, at once if it is a running standby. */
  async follow({ port }: { port: number }) {
    const settings = { primary_conninfo: `host=127.0.0.1 port=${port} user=postgres application_name=${this.name}` }
    if (this.isRunning) return this.set(settings)
    this.configure(settings)
    writeFileSync(join(this.folder, 'standby.signal'), '')
    giveToServerUser(join(this.folder, 'standby.signal'))
  }

  async pauseReplay() {
    await this.admin`select pg_wal_replay_pause()`
    // Before version 14 a server does not tell whether a pause has taken effect.
    if (this.majorVersion < 14) return
    await until(async () => (await this.admin`select pg_get_wal_replay_pause_state() as state`)[0].state === 'paused')
  }

  async resumeReplay() {
    await this.admin`select pg_wal_replay_resume()`
  }

  delayReplay(milliseconds: number) {
    return this.set({ recovery_min_apply_delay: milliseconds })
  }

  async catchUpWith(primary: Server) {
    const [{ lsn }] = await primary.admin`select pg_current_wal_flush_lsn()::text as lsn`
    // The flushed WAL may end inside a record, whose rest an idle primary keeps until its next commit.
    const commit = 'set local synchronous_commit = local; select pg_logical_emit_message(true, $$test$$, $$$$)'
    const timer = setTimeout(() => primary.admin.unsafe(commit).catch(() => {}), 2000)
    try {
      await until(async () => (await this.admin`select pg_last_wal_replay_lsn() >= ${lsn}::pg_lsn as ok`)[0].ok)
    } finally {
      clearTimeout(timer)
    }
  }

  /** Returns a function that gives what the server has logged since this call. */
  watchLog() {
    const start = statSync(this.logFile).size
    return () => this.log(start)
  }

  private log(start = 0) {
    return existsSync(this.logFile) ? readFileSync(this.logFile).subarray(start).toString() : ''
  }

  get logFile() {
    return `${this.folder}.log`
  }
}
