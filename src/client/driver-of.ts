import type { PostgresJsDriver } from '../adapters/postgres-js/driver.js'
import type { Resolver } from '../resolver.js'

/** For a resolver that `postgres()` has made. */
export const driverOf = (resolver: Resolver): PostgresJsDriver => resolver.driver as PostgresJsDriver
