import { Injectable } from '@nestjs/common';
import type { Table } from '../../core/message/amqp-message.js';
import { RESERVED_PREFIX } from '../../core/message/names.js';
import { Control } from '../control.js';
import type { Declarations } from '../declarations.js';
import { ManagementApi } from '../management-api.js';
import { refusedAsNotStream } from './arguments.js';
import { hasCode, refusalBehind } from './broker-errors.js';

export type QueueType = 'classic' | 'quorum' | 'stream';

// This value is invalid, so a declaration with it never creates a queue. The broker compares this argument last.
const IMPOSSIBLE = { 'x-queue-leader-locator': 0 };
const MAX_ARGUMENTS = 24;

const refusalText = (error: unknown): string => refusalBehind(error)?.text ?? '';

export function asQueueType(type: string | undefined): QueueType | undefined {
  return (['classic', 'quorum', 'stream'] as const).find((known) => known === type);
}

/**
 * Parses the broker's error for a declaration that differs from the existing queue or exchange. If the name is long,
 * the broker truncates the text, and the current value may be missing.
 */
function readMismatch(text: string): { name: string; current?: unknown; absent: boolean } | undefined {
  const name = /^inequivalent arg '(.*?)'/.exec(text)?.[1];
  if (name === undefined) return undefined;
  const [, value, type] = /but current is (?:the value )?'(.*?)'(?: of type '(\w+)')?$/s.exec(text) ?? [];
  const absent = text.endsWith('but current is none');
  if (value === undefined || type === 'longstr') return { name, current: value, absent };
  if (/^(true|false)$/.test(value)) return { name, current: value === 'true', absent };
  return { name, current: /^-?\d+$/.test(value) ? Number(value) : value, absent };
}

/**
 * Discovers properties that AMQP cannot query, by making calls that the broker must refuse and parsing its errors. No
 * probe can create or change anything, or consume a message. Each one leaves a channel error in the broker's log, so
 * the management API is tried first if it is configured.
 */
@Injectable()
export class Probes {
  constructor(
    private readonly control: Control,
    private readonly management: ManagementApi,
  ) {}

  async queueType(queue: string): Promise<QueueType> {
    const reported = asQueueType((await this.management.queue(queue))?.type);
    if (reported) return reported;
    try {
      await this.control.runForQueue(queue, (declarations) => declarations.consumeAsStream(queue));
      return 'stream';
    } catch (error) {
      const text = refusalText(error);
      if (!refusedAsNotStream(error)) throw error;
      const initial = / of queue type rabbit_([qc])[a-z_]*(\.\.\.)?$/.exec(text)?.[1];
      if (initial) return initial === 'q' ? 'quorum' : 'classic';
    }
    // A long queue name cut the type from the error text. Classic and quorum queues compare these two arguments in a
    // different order, so the argument at the start of the next error reveals the type.
    const table = { 'x-expires': -1, 'x-dead-letter-exchange': 0 };
    const text = await this.refusalOf((to) => to.declareQueue(queue, { durable: true, arguments: table }), queue);
    return readMismatch(text)?.name === 'x-dead-letter-exchange' ? 'quorum' : 'classic';
  }

  /**
   * Discovers a queue's declaration by redeclaring it and correcting one mismatched argument at a time, for as long as
   * the broker's errors can be parsed. Returns undefined if the broker refuses for another reason.
   * @param guess the arguments that the queue probably has. Each correct one saves a call.
   */
  async queueDeclaration(queue: string, guess: Table): Promise<{ autoDelete: boolean; arguments: Table } | undefined> {
    const found = { durable: true, autoDelete: false, arguments: { ...guess } };
    const corrected = new Set<string>();
    while (corrected.size < MAX_ARGUMENTS) {
      const declaration = { ...found, arguments: { ...found.arguments, ...IMPOSSIBLE } };
      const text = await this.refusalOf((to) => to.declareQueue(queue, declaration), queue);
      const mismatch = readMismatch(text);
      if (!mismatch) return text === '' ? found : undefined;
      const { name, current, absent } = mismatch;
      if (name in IMPOSSIBLE || corrected.has(name)) break;
      corrected.add(name);
      if (name === 'durable') found.durable = false;
      else if (name === 'auto_delete') found.autoDelete = true;
      else if (current !== undefined) found.arguments[name] = current;
      else if (absent && name in found.arguments) delete found.arguments[name];
      else if (name === 'x-queue-type') found.arguments[name] = await this.queueType(queue);
      else if (name === 'x-single-active-consumer') found.arguments[name] = true;
      // The queue has this argument, but its value was truncated. Arguments that are compared later stay unknown.
      else found.arguments[name] = null;
    }
    return found;
  }

  /** Returns the type that this vhost gives to a queue that is declared without one. */
  async defaultQueueType(): Promise<QueueType> {
    const reported = await this.management.defaultQueueType();
    if (reported) return asQueueType(reported) ?? 'classic';
    // Every queue type refuses at least one of these arguments, and the error reveals the type.
    const table = { 'x-delivery-limit': 1, 'x-max-priority': 1 };
    const text = await this.refusalOf((to) =>
      to.declareQueue(`${RESERVED_PREFIX}probe`, { durable: true, arguments: table }),
    );
    if (text.startsWith("invalid arg 'x-max-priority'")) return 'quorum';
    return text.endsWith('rabbit_stream_queue') ? 'stream' : 'classic';
  }

  /** Returns undefined if the broker's error does not reveal the type. */
  async exchangeType(exchange: string): Promise<'topic' | 'direct' | 'other' | undefined> {
    const reported = await this.management.exchangeType(exchange);
    if (reported) return reported === 'topic' || reported === 'direct' ? reported : 'other';
    await this.control.runShared((declarations) => declarations.inspectExchange(exchange));
    for (const type of ['topic', 'direct'] as const) {
      // An alternate exchange must be a string, so this cannot create the exchange if it has just been deleted.
      const impossible = { type, durable: true, arguments: { 'alternate-exchange': 0 } };
      const mismatch = readMismatch(await this.refusalOf((to) => to.declareExchange(exchange, impossible)));
      if (!mismatch) return undefined;
      if (mismatch.name !== 'type') return type;
    }
    return 'other';
  }

  private async refusalOf(call: (declarations: Declarations) => Promise<unknown>, queue?: string): Promise<string> {
    try {
      await (queue === undefined ? this.control.runShared(call) : this.control.runForQueue(queue, call));
      return '';
    } catch (error) {
      if (hasCode(error, 'broker-unavailable') || hasCode(error, 'overloaded')) throw error;
      return refusalText(error);
    }
  }
}
