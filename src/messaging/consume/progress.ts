import { Injectable } from '@nestjs/common';
import type { Delivery, Outcome } from '../../broker/consuming/delivery.js';
import { deathsOf } from '../../broker/dialect/deaths.js';
import { COPY_HEADERS, type Incoming, RUN_HEADER, textHeader } from '../../core/message/amqp-message.js';
import { Tracing } from '../../operations/tracing/tracing.js';

export type Stage = 'running' | 'completed' | 'retrying' | 'failed';

export interface Step {
  /** The run's key, which the scheduler wrote in a header of the message. */
  run: string;
  messageId: string;
  queue: string;
  stage: Stage;
  detail?: string;
}

const ENDINGS: Record<Outcome | 'lost', [Stage, string?]> = {
  ack: ['completed'],
  reject: ['failed', 'Rejected'],
  requeue: ['retrying', 'Nacked, or its lease ran out'],
  'give-back': ['retrying', 'It did not reach the client'],
  lost: ['retrying', 'The connection to the broker was lost'],
};

const SPAN_NAMES = { ack: 'ack', reject: 'reject', requeue: 'nack', 'give-back': 'nack', lost: 'nack' };

/**
 * A delivery from a dead queue does not count as progress, because consuming it does not mean that the job was done.
 */
function isDeadLetter(message: Incoming, queue: string): boolean {
  const deaths = deathsOf(message);
  const movedByBroker = deaths.length > 0 && deaths.every((death) => death.queue !== queue);
  return movedByBroker || message.properties.headers?.[COPY_HEADERS.deadAt] !== undefined;
}

/**
 * Reports deliveries and their outcomes to the run log and to tracing. If neither applies, a message costs only one
 * header lookup.
 */
@Injectable()
export class Progress {
  private readonly listeners: ((step: Step) => void)[] = [];
  /** Deliveries that a copy has replaced. Their ack does not mean that the job is done. */
  private readonly replaced = new WeakSet<Delivery>();

  constructor(private readonly tracing: Tracing) {}

  /** The listener runs on the delivery path, so it must not wait for anything. */
  onStep(listener: (step: Step) => void): void {
    this.listeners.push(listener);
  }

  /** Reports a delivery that a worker is about to receive, and later reports its settlement. */
  begin(delivery: Delivery): void {
    const [{ spans }, tracksRun] = [this.tracing, this.tracksRun(delivery)];
    if (!spans && !tracksRun) return;
    const { message } = delivery;
    const { queue } = delivery.channel;
    spans?.receive(message, queue);
    if (tracksRun) this.report(message, queue, 'running');
    delivery.onEnd((outcome) => {
      if (this.replaced.has(delivery)) return;
      spans?.settle(SPAN_NAMES[outcome], message, queue, outcome === 'lost' ? 'lease-lost' : undefined);
      if (tracksRun) this.report(message, queue, ...ENDINGS[outcome]);
    });
  }

  /** Records that a copy has replaced the delivery, so that its ack is not reported as a completed job. */
  replace(delivery: Delivery, stage: 'retrying' | 'failed', detail?: string): void {
    this.replaced.add(delivery);
    if (this.tracksRun(delivery)) this.report(delivery.message, delivery.channel.queue, stage, detail);
  }

  report({ properties: { headers, messageId = '' } }: Incoming, queue: string, stage: Stage, detail?: string): void {
    const run = textHeader(headers, RUN_HEADER);
    if (run !== undefined) for (const listener of this.listeners) listener({ run, messageId, queue, stage, detail });
  }

  private tracksRun({ message, channel }: Delivery): boolean {
    return message.properties.headers?.[RUN_HEADER] !== undefined && !isDeadLetter(message, channel.queue);
  }
}
