import type { Feed, FeedKind } from '../adapters/postgres-js/feed.js'
import { disposable } from '../adapters/postgres-js/lease.js'
import { createSurface } from '../adapters/postgres-js/surface.js'
import { createClusterView } from '../api/cluster-view.js'
import { type Host, hosts } from '../api/host.js'
import { token, withScope, withSession } from '../api/scopes.js'
import type { Engine } from '../execution/engine.js'
import type { Target } from '../execution/operation.js'
import type { ScopeOptions } from '../scope/options.js'
import { currentFrame } from '../scope/scope.js'
import { begin, largeObject, reserve, transaction } from './leases.js'
import { prepareStatement } from './prepared.js'
import { route, submit } from './queries.js'
import type { ClusterView, ResolverSql, SessionOptions } from './types.js'

/** Members that are the same on every driver client. */
const CONSTANTS = ['CLOSE', 'END', 'PostgresError']

const clusterViews = new WeakMap<Engine, ClusterView>()

/** A whole client. Those with a fixed target share everything else with the one that they come from. */
export function createClient(host: Host, fixed: Target = 'auto', family = new Map<Target, ResolverSql>()): ResolverSql {
  const { template, engines } = host
  const surface = createSurface(template, {
    capture: currentFrame,
    submit: (submission) => submit(host, fixed, submission),
  })
  const client = surface as unknown as ResolverSql
  const engine = (): Engine => host.engineFor(currentFrame())
  const drivers = () => engines.flatMap(({ nodeList }) => nodeList.occupied.flatMap(({ pools }) => pools.clients))
  const feed =
    (kind: FeedKind) =>
    async (...args: unknown[]): Promise<Feed> =>
      engine().feeds[kind].add(args)
  const end = async (options?: { timeout?: number | null }): Promise<void> => {
    await Promise.all(engines.map((each) => each.end(options?.timeout ?? undefined)))
  }

  for (const name of CONSTANTS) surface[name] = template.handle[name]
  Object.assign(surface, {
    options: template.options,
    begin: (...args: unknown[]) => begin(host, fixed, args),
    reserve: () => reserve(host, fixed),
    largeObject: (...args: unknown[]) => largeObject(host, fixed, args),
    listen: feed('listen'),
    subscribe: feed('subscribe'),
    close: async () =>
      void (await Promise.all(drivers().map((driver) => (driver as unknown as { close(): Promise<void> }).close()))),
    end,
    route: (text: string) => route(host, fixed, text),
    prepareStatement: (text: string) => prepareStatement(host, client, text),
    transaction: (...args: unknown[]) => transaction(host, fixed, args),
    with: <T>(options: ScopeOptions, callback: () => T) => withScope(host, options, callback),
    session: <T>(...args: unknown[]) =>
      withSession(
        host,
        (args.length > 1 ? (args[0] ?? undefined) : undefined) as SessionOptions | undefined,
        args.at(-1) as () => T,
      ),
    token: () => token(host),
  })
  disposable(surface, end, false)

  const sibling = (target: Target): ResolverSql => family.get(target) ?? createClient(host, target, family)
  const getters: Record<string, () => unknown> = {
    parameters: () => template.parameters,
    primary: () => sibling('primary'),
    replica: () => sibling('replica'),
    cluster: () => clusterViewOf(engine()),
  }
  if ('stats' in template.handle)
    getters.stats = () => sum([template.handle, ...drivers()].map(({ stats }) => stats as Record<string, number>))
  for (const [name, get] of Object.entries(getters))
    Object.defineProperty(surface, name, { get, enumerable: name in template.handle, configurable: true })

  family.set(fixed, client)
  hosts.set(client, host)
  return client
}

function clusterViewOf(engine: Engine): ClusterView {
  const view = clusterViews.get(engine) ?? createClusterView(engine)
  clusterViews.set(engine, view)
  return view
}

function sum(records: readonly Record<string, number>[]): Record<string, number> {
  const keys = Object.keys(records[0] ?? {})
  return Object.fromEntries(keys.map((key) => [key, records.reduce((total, record) => total + (record[key] ?? 0), 0)]))
}
