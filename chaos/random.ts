import { hash } from 'node:crypto';

/** Seeded random choices. Each actor has its own sequence, so one actor's timing cannot change another's choices. */
export function randomFor(seed, actor) {
  let state = (hash('sha256', `${seed} ${actor}`, 'buffer').readUInt32BE() % 2_147_483_646) + 1;
  const next = () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647;
  return {
    chance: (probability) => next() < probability,
    between: (least, most) => least + Math.floor(next() * (most - least + 1)),
    pick: (items) => items[Math.floor(next() * items.length)],
  };
}
