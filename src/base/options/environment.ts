/**
 * Splits a list of URLs at commas and white space. Only a separator that comes before a scheme counts, since a URL may
 * have commas of its own: between its hosts, or in its password.
 */
export function splitUrls(list: string): string[] {
  const entries = list.split(/[\s,](?=[a-z][a-z0-9+.-]*:\/\/)/i)
  return entries.map((entry) => entry.replace(/^[\s,]+|(?<![\s,])[\s,]+$/g, '')).filter(Boolean)
}

/** The URLs in `REPLICA_URLS`, or else those in `REPLICA_URL`. */
export function replicaUrlsFrom(environment: NodeJS.ProcessEnv = process.env): string[] {
  const urls = splitUrls(environment.REPLICA_URLS ?? '')
  return urls.length > 0 ? urls : splitUrls(environment.REPLICA_URL ?? '')
}

/** Whether `POSTGRES_RESOLVER_DISABLED` is on. Each client asks once, when it is made. */
export function isDisabled(): boolean {
  try {
    return /^(1|true|yes|on)$/i.test(process.env.POSTGRES_RESOLVER_DISABLED?.trim() ?? '')
  } catch {
    // Deno throws for a variable that the program has no permission to read.
    return false
  }
}
