/**
 * The `application_name` of the connections that run our probes and look-ups, given the application's own. Our name
 * comes first, since the server cuts the whole to 63 bytes.
 */
export function ownApplicationName(applicationName: unknown): string {
  return applicationName ? `postgres-resolver ${applicationName}` : 'postgres-resolver'
}
