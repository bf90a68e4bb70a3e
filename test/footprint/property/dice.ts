import { seededRandom } from '../../support/random.js'

export function createDice(seed: number) {
  const random = seededRandom(seed * 7919 + 104_729)
  for (let count = 0; count < 5; count++) random()
  const below = (limit: number) => Math.floor(random() * limit)
  return {
    below,
    chance: (probability: number) => random() < probability,
    pick: <T>(choices: readonly T[]): T => choices[below(choices.length)],
    /** Between `least` and `most` results of a function. */
    some: <T>(least: number, most: number, make: (index: number) => T): T[] =>
      Array.from({ length: least + below(most - least + 1) }, (_, index) => make(index)),
  }
}

export type Dice = ReturnType<typeof createDice>
