import { describe } from 'vitest'
import { differentialSuite } from './compare.js'
import { connectionScenarios } from './connections.js'
import { contractScenarios } from './contract.js'
import { serverScenarios } from './servers.js'
import { slowScenarios } from './slow.js'

const scenario = differentialSuite()

describe.concurrent('slow is not dead', () => slowScenarios(scenario))
describe.concurrent("our connections are not at the application's cost", () => connectionScenarios(scenario))
describe.concurrent('strict servers', () => serverScenarios(scenario))
describe.concurrent("the driver's contract holds", () => contractScenarios(scenario))
