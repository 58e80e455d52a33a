import { Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Settings } from '../../core/config/settings.js';
import { SMALL_BYTES } from '../../core/input/steps.js';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import { Log } from '../../core/logging/log.js';
import { lengthOf, type Text, toBuffers } from '../../core/message/text.js';
import { Problem, type Published } from '../../core/problem/problem.js';
import { LineResponse } from './line-response.js';
import { sendAndReport } from './send-json.js';

/** Writes JSON responses that contain messages. Each response counts against `MAX_HELD_BYTES` until it is sent. */
@Injectable()
export class MessageResponses {
  constructor(
    private readonly held: HeldBytes,
    private readonly settings: Settings,
    private readonly log: Log,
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
    this.admit(reply, bytes, published);
    await this.write(reply, toBuffers(await this.countDuring(reply, bytes, render())));
  }

  /** Streams the lines that `produce` writes. If it throws, the response does not end as a success. */
  async sendLines(reply: FastifyReply, produce: (lines: LineResponse) => Promise<void>): Promise<void> {
    const lines = new LineResponse(reply, this.settings.CLIENT_TIMEOUT_MS, (bytes, work) => {
      if (!lines.opened) this.admit(reply, bytes);
      return this.countDuring(reply, bytes, work());
    });
    try {
      await produce(lines);
      lines.end();
    } catch (error) {
      if (reply.request.socket.destroyed) return;
      if (!lines.opened) throw error;
      const problem = Problem.from(error);
      if (problem.code === 'internal-error') this.log.error('A streamed response failed', problem.cause);
      await lines.fail(problem);
    }
  }

  private admit({ request }: FastifyReply, bytes: number, published?: Published): void {
    if (bytes <= SMALL_BYTES || this.held.hasRoomFor(request.caller.account.id)) return;
    throw published ? this.held.overloaded().withPublished(published) : this.held.overloaded();
  }

  private countDuring<T>({ request }: FastifyReply, bytes: number, work: Promise<T>): Promise<T> {
    const { id } = request.caller.account;
    this.held.deliveries.add(id, bytes);
    return work.finally(() => this.held.deliveries.add(id, -bytes));
  }
}
