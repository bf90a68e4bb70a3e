const names = (list: string): ReadonlySet<string> => new Set(list.trim().split(/\s+/))

/** Functions that are volatile only because each call may answer differently. Any server's answer is as good. */
export const HARMLESS_VOLATILE = names(`
  array_sample array_shuffle clock_timestamp current_query gen_random_uuid pg_is_in_recovery pg_partition_ancestors
  pg_partition_tree pg_sleep pg_sleep_for pg_sleep_until random random_normal timeofday uuidv4 uuidv7
`)

/** Volatile functions that change no table's rows and tell nothing of what another process has committed. */
export const HARMLESS_IN_WRITES = names('currval lastval nextval set_config')

/** A standby grants these locks too, but only against its own sessions. */
export const ADVISORY_LOCKS = /^pg_(try_)?advisory_/

/** Volatile functions that change no table's rows, and by which a caller coordinates with another process. */
export const isCoordinating = (name: string): boolean => name === 'pg_notify' || ADVISORY_LOCKS.test(name)

/** Stock triggers in C that set the column which their first argument names, and do nothing else. */
export const KEEPS_COLUMN = '^(moddatetime|tsvector_update_trigger(_column)?)$'

/** A stock trigger in C that changes no column. */
export const CHANGES_NOTHING = 'suppress_redundant_updates_trigger'

/** Extensions whose stable functions in C read no table of the user's. Those of `tablefunc` and `xml2`, for example, do. */
export const COMPUTING_EXTENSIONS = names(`
  btree_gin btree_gist citext cube earthdistance fuzzystrmatch h3 hstore intarray isn ltree pg_trgm pgcrypto postgis seg
  unaccent uuid-ossp vector
`)

/** Stable functions that read the tables that an argument names. */
export const READS_TABLES = /_to_xml/

/** The harmless volatile functions of pgcrypto and uuid-ossp. A name counts only where its function is written in C. */
export const HARMLESS_IN_EXTENSIONS = names(`
  gen_random_bytes gen_random_uuid gen_salt uuid_generate_v1 uuid_generate_v1mc uuid_generate_v4
`)

/**
 * Stable or immutable functions that a standby refuses, that tell of the one server or session that runs them,
 * or that read tables that the statement does not name.
 */
export const PRIMARY_ONLY = names(`
  database_to_xml database_to_xml_and_xmlschema pg_backend_pid pg_conf_load_time pg_config pg_current_snapshot pg_current_xact_id
  pg_current_xact_id_if_assigned pg_cursor pg_get_replication_slots pg_listening_channels
  pg_postmaster_start_time pg_prepared_statement pg_replication_origin_oid pg_show_all_settings
  pg_walfile_name pg_walfile_name_offset schema_to_xml schema_to_xml_and_xmlschema table_to_xml table_to_xml_and_xmlschema
  txid_current txid_current_if_assigned txid_current_snapshot
`)

/** Functions that tell of the session, but that `information_schema` uses only to label tables, which a replica can do. */
export const PRIMARY_ONLY_WHEN_NAMED = names('pg_my_temp_schema')

/** The statistics functions, nearly all marked stable. Each server counts for itself. */
export const STATISTICS_PREFIX = 'pg_stat_'
