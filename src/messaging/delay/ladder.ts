import type { Declaration, Declarations } from '../../broker/declarations.js';
import { KEEPING_QUORUM_QUEUE } from '../../broker/dialect/arguments.js';
import type { Table } from '../../core/message/amqp-message.js';

/*
 * A per-message TTL expires only at the head of a queue, so a short delay would wait behind a long one. Here a delay
 * is written in binary. Level n is a queue that holds every message for 2^n steps, and a message passes through the
 * levels whose bits are set, from the top down, and ends in the due queue.
 *
 * Each level costs the broker as much as a publish and a consume, so a delay that needs only the lowest five has a
 * shortcut: the soon queue, whose messages a replica holds until their time. One that no replica takes waits there as
 * long as those five levels could have taken, and then goes to the due queue, which is all that the first release reads.
 *
 * Users' messages rest in these queues. Any change to their names or arguments needs a new version beside this one.
 */
const PREFIX = 'hopgate.delay.v1';
const STEP_MS = 100;
const LEVELS = 23;
const LEVELS_SKIPPED = 5;
const ENTRY_LEVELS = [LEVELS_SKIPPED - 1, 9];

export const MAX_DELAY_MS = 7 * 86_400_000;
export const ENTRY_EXCHANGE = levelName(LEVELS - 1);
export const DUE = `${PREFIX}.due`;
export const UNDELIVERABLE = `${PREFIX}.undeliverable`;
export const SOON = 'hopgate.delay.soon.v1';
export const SOON_MS = waitOf(LEVELS_SKIPPED);
/** How long a replica must hold a message from the soon queue. */
export const LAST_WAIT_HEADER = 'x-hopgate-last-wait';

export const LEVELS_UP = Array.from({ length: LEVELS }, (_, level) => level);
export const LADDER_QUEUES = [UNDELIVERABLE, DUE, ...LEVELS_UP.map(levelName)];

export function waitOf(level: number): number {
  return STEP_MS * 2 ** level;
}

export function levelName(level: number): string {
  return level < 0 ? `${PREFIX}.due` : `${PREFIX}.${String(level).padStart(2, '0')}`;
}

// A headers exchange ignores names that begin "x-".
const BIT_HEADERS = LEVELS_UP.map((level) => `hopgate-wait-${level}`);
const bitHeader = (level: number): string => BIT_HEADERS[level] as string;
const SHORTCUT_HEADER = 'hopgate-wait-soon';

/** The headers that steer a message through the levels. The delay is rounded up, so that it is never short. */
export function ladderHeaders(delayMs: number): Record<string, true> {
  const headers: Record<string, true> = {};
  const steps = Math.ceil(delayMs / STEP_MS);
  for (const level of LEVELS_UP) if (steps & (1 << level)) headers[bitHeader(level)] = true;
  return headers;
}

/** The same for a message that takes the shortcut. */
export function shortcutHeaders(delayMs: number): Table {
  return { [SHORTCUT_HEADER]: true, [LAST_WAIT_HEADER]: delayMs };
}

/** The levels that these headers steer a message through, in the order that it comes to them. */
export function levelsIn(headers: Table = {}): number[] {
  return LEVELS_UP.filter((level) => headers[bitHeader(level)] === true).reverse();
}

/**
 * The exchange at which messages with these headers enter. The broker routes through every level below it, so a short
 * delay enters low.
 */
export function entryFor(steered: (Table | undefined)[]): string {
  const entry = ENTRY_LEVELS.find((level) => steered.every((headers) => (levelsIn(headers)[0] ?? 0) <= level));
  return entry === undefined ? ENTRY_EXCHANGE : levelName(entry);
}

export function firstQueueOf(headers: Table = {}): string {
  return headers[SHORTCUT_HEADER] ? SOON : levelName(levelsIn(headers)[0] ?? -1);
}

function timedQueue(waitMs: number, nextExchange: string): Declaration {
  return {
    durable: true,
    arguments: {
      'x-queue-type': 'quorum',
      'x-message-ttl': waitMs,
      'x-dead-letter-exchange': nextExchange,
      'x-dead-letter-strategy': 'at-least-once',
      // At-least-once dead-lettering is switched off without this.
      'x-overflow': 'reject-publish',
    },
  };
}

/** From the bottom up, so that each level has somewhere to send its messages before any can enter it. */
export async function declareLadder(declarations: Declarations): Promise<void> {
  const bounded = { 'x-max-length': 100_000, 'x-max-length-bytes': 256 * 1024 * 1024 };
  await declarations.declareQueue(UNDELIVERABLE, { durable: true, arguments: { ...KEEPING_QUORUM_QUEUE, ...bounded } });
  await declarations.declareQueue(DUE, { durable: true, arguments: KEEPING_QUORUM_QUEUE });
  await declarations.declareExchange(DUE, { type: 'fanout', durable: true });
  await declarations.bind({ kind: 'queue', name: DUE }, { source: DUE, routingKey: '' });
  for (const level of LEVELS_UP) {
    const [name, below] = [levelName(level), levelName(level - 1)];
    await declarations.declareQueue(name, timedQueue(waitOf(level), below));
    await declarations.declareExchange(name, {
      type: 'headers',
      durable: true,
      arguments: { 'alternate-exchange': below },
    });
    const match = { 'x-match': 'all', [bitHeader(level)]: true };
    await declarations.bind({ kind: 'queue', name }, { source: name, routingKey: '', arguments: match });
  }
}

export async function declareShortcut(declarations: Declarations): Promise<void> {
  await declarations.declareQueue(SOON, timedQueue(SOON_MS, DUE));
  await declarations.bind(
    { kind: 'queue', name: SOON },
    { source: levelName(LEVELS_SKIPPED - 1), routingKey: '', arguments: { 'x-match': 'all', [SHORTCUT_HEADER]: true } },
  );
}
