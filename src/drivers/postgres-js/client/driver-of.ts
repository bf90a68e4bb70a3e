import type { Resolver } from '../../../client/resolver.js'
import type { Adapter } from '../adapter.js'
import type { PostgresJsDriver } from '../driver.js'
import { adapterOf } from '../installation.js'

/** For a resolver that `postgres()` has made. */
export const driverOf = (resolver: Resolver): PostgresJsDriver => resolver.driver as PostgresJsDriver

/** The adapter for the major version of postgres.js that is behind a resolver. */
export const adapterFor = (resolver: Resolver): Adapter => adapterOf(driverOf(resolver).template.settings)
