import { Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Settings } from '../../core/config/settings.js';
import { SMALL_BYTES } from '../../core/input/steps.js';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import { lengthOf, type Text, toBuffers } from '../../core/message/text.js';
import type { Published } from '../../core/problem/problem.js';
import { sendAndReport } from './send-json.js';

/** Writes JSON responses that contain messages. Each response counts against `MAX_HELD_BYTES` until it is sent. */
@Injectable()
export class MessageResponses {
  constructor(
    private readonly held: HeldBytes,
    private readonly settings: Settings,
  ) {}

  /** Writes messages that the budget has already admitted. Returns whether the whole response reached the socket. */
  write(reply: FastifyReply, body: Buffer[]): Promise<boolean> {
    return this.countDuring(reply, lengthOf(body), sendAndReport(reply, body, this.settings.CLIENT_TIMEOUT_MS));
  }

  /**
   * Writes messages that the budget has not admitted yet. A large response is refused if the caller's share is full.
   * @param published the `published` value for the refusal, if the request has published a message
   */
  async send(reply: FastifyReply, bytes: number, render: () => Promise<Text>, published?: Published): Promise<void> {
    if (bytes > SMALL_BYTES && !this.held.hasRoomFor(reply.request.caller.account.id))
      throw published ? this.held.overloaded().withPublished(published) : this.held.overloaded();
    await this.write(reply, toBuffers(await this.countDuring(reply, bytes, render())));
  }

  private countDuring<T>({ request }: FastifyReply, bytes: number, work: Promise<T>): Promise<T> {
    const { id } = request.caller.account;
    this.held.deliveries.add(id, bytes);
    return work.finally(() => this.held.deliveries.add(id, -bytes));
  }
}
