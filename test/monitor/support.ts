export const QUICK = { health: { interval: 0.05, timeout: 0.5 } }

/** Resolves to the port of the server that took the write. */
export const write = async (sql) =>
  (await sql`insert into items default values returning inet_server_port() as port`)[0].port
