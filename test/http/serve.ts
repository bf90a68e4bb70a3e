import postgres from '../../src/index.js'
import { APPS, itemsOn } from './app.js'

// One process of a deployment. It serves each framework on a client of its own, and prints the ports.
const ports = {}
for (const [name, serve] of Object.entries(APPS)) {
  const sql = postgres(process.env.PRIMARY, { replicas: [process.env.REPLICA], max_lag: 600 })
  ports[name] = (await serve(sql, itemsOn(sql))).address().port
}
console.log(JSON.stringify(ports))
