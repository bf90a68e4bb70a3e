import pg from '../../src/drivers/pg/index.js'
import postgres from '../../src/index.js'
import { APPS, itemsOn, itemsOnPool } from './app.js'

// One process of a deployment. It serves each framework on each driver, and prints the ports.
const options = { primary: process.env.PRIMARY, replicas: [process.env.REPLICA], max_lag: 600 }
const [sql, pool] = [postgres(options), new pg.Pool(options)]
const ports = {}
for (const [name, serve] of Object.entries(APPS)) {
  ports[`${name} and postgres.js`] = (await serve(sql, itemsOn(sql))).address().port
  ports[`${name} and pg`] = (await serve(pool, itemsOnPool(pool))).address().port
}
console.log(JSON.stringify(ports))
