import { Injectable } from '@nestjs/common';
import { Counter, Registry } from 'prom-client';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { brokerUnavailable, hasCode } from '../../broker/dialect/broker-errors.js';
import { Publisher, type Sender } from '../../broker/publishing/publisher.js';
import { Peers } from '../../broker/replicas/peers.js';
import { Log } from '../../core/logging/log.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { tableMemory } from '../../core/message/field-table.js';
import { Problem } from '../../core/problem/problem.js';
import { packForLadder } from './delayed-message.js';
import { DueRelay, LADDER_DECLARED } from './due-relay.js';
import { LadderBuilder } from './ladder-builder.js';
import { entryFor, firstQueueOf, ladderHeaders, shortcutHeaders, SOON_MS } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';

// A few larger messages would use up a replica's capacity for holding short delays.
const MAX_SHORTCUT_BYTES = 16_384;

export interface DelayRequest {
  message: Outgoing;
  mandatory: boolean;
  delayMs: number;
}

/** Puts messages on the delay ladder, which it declares on first use. */
@Injectable()
export class Delays {
  private readonly accepted: Counter;
  private declared?: Promise<void>;
  /** Whether the short-delay queue existed when this replica last announced the ladder to its peers. */
  private shortcut = false;

  constructor(
    private readonly control: Control,
    private readonly publisher: Publisher,
    private readonly peers: Peers,
    private readonly relay: DueRelay,
    private readonly builder: LadderBuilder,
    private readonly risks: PolicyRisks,
    broker: Broker,
    registry: Registry,
    private readonly log: Log,
  ) {
    this.accepted = new Counter({
      name: 'hopgate_delayed_total',
      help: 'Delayed and retried messages that entered the delay queues.',
      registers: [registry],
    });
    // The next connection may reach a broker on which the ladder was never declared.
    broker.control.onChange(() => (this.declared = undefined));
  }

  async prepare(): Promise<void> {
    try {
      this.declared ??= this.declare();
      await this.declared;
    } catch (error) {
      this.declared = undefined;
      throw error;
    }
  }

  /** Packs messages for the ladder. They all get the same entry exchange, because one send can use only one. */
  pack(requests: DelayRequest[], now = Date.now()): Outgoing[] {
    const packed = requests.map(({ message, mandatory, delayMs }) => {
      const bytes = message.content.length + tableMemory(message.properties.headers ?? {});
      const short = this.shortcut && delayMs < SOON_MS && bytes <= MAX_SHORTCUT_BYTES;
      const routingHeadersFor = short ? shortcutHeaders : ladderHeaders;
      return packForLadder({ message, mandatory, refusals: 0 }, now + delayMs, now, routingHeadersFor);
    });
    const exchange = entryFor(packed.map(({ properties }) => properties.headers));
    return packed.map((message) => ({ ...message, exchange }));
  }

  /** Sends packed messages. Throws if none was sent, and otherwise returns a problem for each message that failed. */
  async send(packed: Outgoing[], sender: Sender): Promise<(Problem | undefined)[]> {
    const verdicts = await this.publisher.send(packed, sender);
    const refused = packed[verdicts.findIndex((verdict) => hasCode(verdict, 'broker-rejected'))];
    if (refused) void this.suspectLengthLimit(refused);
    return verdicts.map((verdict) => {
      if (verdict === 'routed') {
        this.accepted.inc();
        return undefined;
      }
      if (verdict instanceof Problem && !hasCode(verdict, 'exchange-not-found')) return verdict;
      this.declared = undefined;
      this.builder.forget();
      const published = verdict === 'unroutable' ? 'no' : 'maybe';
      return brokerUnavailable('Part of the delay topology was deleted, and will be declared again').withPublished(
        published,
      );
    });
  }

  /** Delays one message, and throws if the broker did not confirm it. */
  async delay(delayed: DelayRequest, sender: Sender): Promise<void> {
    await this.prepare();
    const [problem] = await this.send(this.pack([delayed]), sender);
    if (problem) throw problem;
  }

  /**
   * Checks whether a length policy caused a refusal, since a level has no limit of its own. A level also refuses
   * messages while it elects a leader, but it reports no depth during an election.
   */
  private async suspectLengthLimit({ properties }: Outgoing): Promise<void> {
    if (this.risks.has('max-length') || this.risks.has('max-length-bytes')) return;
    const level = firstQueueOf(properties.headers);
    const state = await this.control
      .inspectQueue(level)
      .catch(this.log.onFailure('A delay queue that refused a message could not be inspected'));
    if (state?.ready) this.risks.noteSymptom('max-length', `${level} refused a message while it held ${state.ready}`);
  }

  private async declare(): Promise<void> {
    await this.builder.ensure();
    await this.relay.start();
    this.shortcut = this.builder.hasShortcut;
    // The other replicas must relay too. Otherwise, if this replica died, due messages would wait for a restart.
    const failure = await this.peers.announce(LADDER_DECLARED, null);
    if (failure) throw failure.withPublished('no');
  }
}
