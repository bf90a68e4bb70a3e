export { handler } from './fetch.js'
export { type FastifyPlugin, fastifyPlugin, type Middleware, middleware } from './node.js'
export type { CookieOptions, HttpOptions } from './options.js'
