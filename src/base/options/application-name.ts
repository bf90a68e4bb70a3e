const SUFFIX = ' (postgres-resolver)'

/** The server cuts a longer name short, and would drop the suffix first. */
const MAX_LENGTH = 63

/** The `application_name` of the connections that run our probes and look-ups, given the application's own. */
export function ownApplicationName(applicationName: unknown): string {
  if (!applicationName) return 'postgres-resolver'
  // The server shows a byte that is not printable ASCII as up to four characters.
  const printable = String(applicationName).replace(/[^ -~]/g, '?')
  return printable.slice(0, MAX_LENGTH - SUFFIX.length) + SUFFIX
}
