import type { Declaration, Declarations } from '../../broker/declarations.js';
import { KEEPING_QUORUM_QUEUE } from '../../broker/dialect/arguments.js';
import type { Table } from '../../core/message/amqp-message.js';

/*
 * A per-message TTL expires only at the head of a queue, so a short delay would wait behind a long one. The delay
 * ladder avoids this by writing each delay in binary. Level n is a queue that holds every message for 2^n steps. A
 * message passes through the levels whose bits are set, from the highest to the lowest, and ends in the due queue.
 *
 * Each level costs the broker as much as a publish and a consume. A delay that needs only the lowest five levels
 * therefore takes a shortcut through the short-delay queue (SOON). A replica consumes from that queue and holds each
 * message until it is due. If no replica takes a message, it waits there for as long as those five levels could have
 * taken. It then moves to the due queue, which is the only queue that Hopgate 0.1 (commit 9899675) relays from.
 *
 * These queues store users' messages. Any change to their names or arguments requires a new version of the ladder that
 * runs alongside this one.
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
/** How long a replica must hold a message from the short-delay queue, in ms. */
export const LAST_WAIT_HEADER = 'x-hopgate-last-wait';

export const LEVELS_ASCENDING = Array.from({ length: LEVELS }, (_, level) => level);
export const LADDER_QUEUES = [UNDELIVERABLE, DUE, ...LEVELS_ASCENDING.map(levelName)];

export function waitOf(level: number): number {
  return STEP_MS * 2 ** level;
}

export function levelName(level: number): string {
  return level < 0 ? `${PREFIX}.due` : `${PREFIX}.${String(level).padStart(2, '0')}`;
}

// These names have no "x-" prefix, because a headers exchange ignores names that start with it.
const BIT_HEADERS = LEVELS_ASCENDING.map((level) => `hopgate-wait-${level}`);
const bitHeader = (level: number): string => BIT_HEADERS[level] as string;
const SHORTCUT_HEADER = 'hopgate-wait-soon';

/** Returns the headers that route a message through the levels. The delay is rounded up, so it never ends early. */
export function ladderHeaders(delayMs: number): Record<string, true> {
  const headers: Record<string, true> = {};
  const steps = Math.ceil(delayMs / STEP_MS);
  for (const level of LEVELS_ASCENDING) if (steps & (1 << level)) headers[bitHeader(level)] = true;
  return headers;
}

/** Returns the headers that route a message to the short-delay queue. */
export function shortcutHeaders(delayMs: number): Table {
  return { [SHORTCUT_HEADER]: true, [LAST_WAIT_HEADER]: delayMs };
}

/** Returns the levels that these headers route a message through, in the order that the message reaches them. */
export function levelsIn(headers: Table = {}): number[] {
  return LEVELS_ASCENDING.filter((level) => headers[bitHeader(level)] === true).reverse();
}

/**
 * Returns the exchange to which messages with these headers are published. The broker routes a message through the
 * exchange of every level below its entry point, so short delays enter at a low level.
 */
export function entryFor(headerSets: (Table | undefined)[]): string {
  const entry = ENTRY_LEVELS.find((level) => headerSets.every((headers) => (levelsIn(headers)[0] ?? 0) <= level));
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
      // The broker disables at-least-once dead-lettering without this setting.
      'x-overflow': 'reject-publish',
    },
  };
}

/** Declares the ladder from the bottom up, so that a level's destination exists before any message can enter it. */
export async function declareLadder(declarations: Declarations): Promise<void> {
  const bounded = { 'x-max-length': 100_000, 'x-max-length-bytes': 256 * 1024 * 1024 };
  await declarations.declareQueue(UNDELIVERABLE, { durable: true, arguments: { ...KEEPING_QUORUM_QUEUE, ...bounded } });
  await declarations.declareQueue(DUE, { durable: true, arguments: KEEPING_QUORUM_QUEUE });
  await declarations.declareExchange(DUE, { type: 'fanout', durable: true });
  await declarations.bind({ kind: 'queue', name: DUE }, { source: DUE, routingKey: '' });
  for (const level of LEVELS_ASCENDING) {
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
