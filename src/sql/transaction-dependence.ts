/** Built-in functions whose answer belongs to the transaction that calls them. Valid in JavaScript and in PostgreSQL. */
export const TRANSACTION_FUNCTIONS =
  '^(now|transaction_timestamp|age|mxid_age|txid_.*|pg_current_xact_id.*|pg_(current|export)_snapshot|pg_cursor|cursor_to_xml.*)$'

const FUNCTION_NAME = new RegExp(TRANSACTION_FUNCTIONS)

const WORD =
  /\b(?:now|today|tomorrow|yesterday|current_(?:date|time|timestamp)|localtime(?:stamp)?|transaction_(?:isolation|read_only|deferrable|timeout))\b/i

export const isTransactionFunction = (name: string): boolean => FUNCTION_NAME.test(name)

/**
 * Whether SQL, or a parameter's value, has a word that stands for the transaction's start time or one of its settings.
 * Strings are searched too, because the server reads `'now'` and `'today'` as times.
 */
export const mentionsTransaction = (text: string): boolean => WORD.test(text)
