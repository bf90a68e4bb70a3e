import type { Parameters } from '../../driver/parameters.js'
import type { Query, Settings } from './internals.js'
import { parameterOf } from './text.js'

export class PostgresJsParameters implements Parameters {
  constructor(
    private readonly query: Query,
    private readonly settings: Settings,
  ) {}

  given(position: number): unknown {
    return parameterOf(this.query, this.settings, position)
  }
}
