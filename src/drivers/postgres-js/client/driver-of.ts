import type { Resolver } from '../../../client/resolver.js'
import type { PostgresJsDriver } from '../driver.js'

/** For a resolver that `postgres()` has made. */
export const driverOf = (resolver: Resolver): PostgresJsDriver => resolver.driver as PostgresJsDriver
