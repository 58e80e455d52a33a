import { Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Settings } from '../../core/config/settings.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import { type Account, Accounts } from '../../core/limits/accounts.js';
import { Budget } from '../../core/limits/budget.js';
import { Problem } from '../../core/problem/problem.js';

export const STREAM_KINDS = ['queue', 'exchange', 'stream'] as const;
export type StreamKind = (typeof STREAM_KINDS)[number];
export type ClientKind = StreamKind | 'poll' | 'request';

/** A request that stays open. */
interface Client {
  /** Aborts when the client disconnects. It also aborts on shutdown, with a `shutting-down` problem as its reason. */
  readonly signal: AbortSignal;
  release(): void;
}

// All aborts share this reason, because creating the default reason captures a stack trace each time.
const CLIENT_DISCONNECTED = new Error('The client disconnected');
// This gives a pull that has just arrived enough time to check its queue.
const POLL_CLOSE_DELAY_MS = 1000;
const STREAM_CLOSE_WINDOW_MS = 3000;

/** Counts open streams and waiting requests against `MAX_CLIENTS`, and against each caller's `maxClients`. */
@Injectable()
export class Clients {
  readonly counts: Record<ClientKind, number> = { queue: 0, exchange: 0, stream: 0, poll: 0, request: 0 };
  private readonly open = new Map<AbortController, ClientKind>();
  /** These do not listen on the drain's signal, because adding a listener takes longer with each one that it has. */
  private readonly closeTimers = new Map<AbortController, NodeJS.Timeout>();
  readonly budget: Budget;
  /** The number of clients of each token that has a limit. */
  private readonly tokenClients = new Budget(Infinity, { shared: false });
  private readonly shutdownProblem = shuttingDown();
  private closing = false;

  constructor(
    settings: Settings,
    accounts: Accounts,
    private readonly drain: Drain,
  ) {
    this.budget = new Budget(settings.MAX_CLIENTS, accounts);
    drain.signal.addEventListener('abort', () => {
      for (const controller of this.open.keys()) this.closeClient(controller);
    });
  }

  /**
   * Ends each poll after a short delay. Ends each stream at a random time, so that clients do not reconnect together.
   */
  closeGradually(): void {
    this.closing = true;
    for (const [controller, kind] of this.open) this.closeLater(controller, kind);
  }

  /** Counts the request for as long as `work` runs. */
  async track<T>(kind: ClientKind, reply: FastifyReply, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const client = this.admit(kind, reply);
    try {
      return await work(client.signal);
    } finally {
      client.release();
    }
  }

  private admit(kind: ClientKind, reply: FastifyReply): Client {
    const { account } = reply.request.caller;
    this.drain.refuseIfStarted();
    this.refuseIfFull(account);
    const controller = new AbortController();
    const onDisconnect = (): void => controller.abort(CLIENT_DISCONNECTED);
    // Listen on the socket, because a pipelined response gets no events until the earlier responses have finished.
    const { socket } = reply.request;
    if (socket.destroyed) onDisconnect();
    socket.once('close', onDisconnect);
    this.open.set(controller, kind);
    this.count(kind, account, 1);
    if (this.closing) this.closeLater(controller, kind);
    const release = (): void => {
      socket.off('close', onDisconnect);
      clearTimeout(this.closeTimers.get(controller));
      this.closeTimers.delete(controller);
      if (this.open.delete(controller)) this.count(kind, account, -1);
    };
    return { signal: controller.signal, release };
  }

  private closeLater(controller: AbortController, kind: ClientKind): void {
    const delayMs = kind === 'poll' ? POLL_CLOSE_DELAY_MS : Math.random() * STREAM_CLOSE_WINDOW_MS;
    this.closeTimers.set(controller, setTimeout(() => this.closeClient(controller), delayMs).unref());
  }

  /** A request-and-reply call is not aborted, because its message is published and it can still receive the reply. */
  private closeClient(controller: AbortController): void {
    const kind = this.open.get(controller);
    if (kind && kind !== 'request') controller.abort(this.shutdownProblem);
  }

  private refuseIfFull({ id, maxClients = Infinity, tokenLimits }: Account): void {
    const { budget } = this;
    const full = (limit: string, note = ''): Problem =>
      new Problem('overloaded', `Open streams and waiting polls have reached ${limit}.${note} Try again.`);
    const reachedLimit = tokenLimits?.find(([token, max]) => this.tokenClients.usedBy(token) >= max);
    if (reachedLimit) throw full(`this token's maxClients (${reachedLimit[1]})`);
    if (budget.usedBy(id) >= maxClients) throw full(`this caller's maxClients (${maxClients})`);
    if (budget.roomFor(id) <= 0) throw full(`MAX_CLIENTS (${budget.limit})`, budget.reserveNote);
  }

  private count(kind: ClientKind, { id, tokenLimits = [] }: Account, change: 1 | -1): void {
    this.counts[kind] += change;
    this.budget.add(id, change);
    for (const [token] of tokenLimits) this.tokenClients.add(token, change);
  }
}
