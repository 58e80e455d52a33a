import { Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Settings } from '../../core/config/settings.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { type Account, Accounts } from '../../core/limits/accounts.js';
import { Budget } from '../../core/limits/budget.js';
import { Problem } from '../../core/problem/problem.js';

export const STREAM_KINDS = ['queue', 'exchange', 'stream'] as const;
export type StreamKind = (typeof STREAM_KINDS)[number];
export type ClientKind = StreamKind | 'poll' | 'request';

/** A request that stays open. */
interface Client {
  /** Aborts when the client leaves, or with a `shutting-down` problem as its reason. */
  readonly signal: AbortSignal;
  release(): void;
}

// One shared reason, since making the default one costs a stack trace.
const LEFT = new Error('The client left');
// Long enough for a pull that has only just arrived to see what its queue holds.
const LAST_POLL_MS = 1000;
const CLOSE_STREAMS_OVER_MS = 3000;

/** Counts open streams and waiting requests against `MAX_CLIENTS`, and against each caller's `maxClients`. */
@Injectable()
export class Clients {
  readonly counts: Record<ClientKind, number> = { queue: 0, exchange: 0, stream: 0, poll: 0, request: 0 };
  private readonly open = new Map<AbortController, ClientKind>();
  readonly budget: Budget;
  /** The clients of each token that has a limit. */
  private readonly ofTokens = new Budget(Infinity, { shared: false });
  private readonly dismissal = shuttingDown();
  private dismissing = false;

  constructor(
    settings: Settings,
    accounts: Accounts,
    private readonly drain: Drain,
  ) {
    this.budget = new Budget(settings.MAX_CLIENTS, accounts);
    drain.signal.addEventListener('abort', () => {
      for (const controller of this.open.keys()) this.dismiss(controller);
    });
  }

  /** Ends each poll soon, and each stream at a random time, so that their clients do not all reconnect at once. */
  closeGradually(): void {
    this.dismissing = true;
    for (const [controller, kind] of this.open) this.dismissLater(controller, kind);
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
    const leave = (): void => controller.abort(LEFT);
    // The socket, not the response: a pipelined request's response hears nothing until its turn comes.
    const { socket } = reply.request;
    if (socket.destroyed) leave();
    socket.once('close', leave);
    this.open.set(controller, kind);
    this.count(kind, account, 1);
    if (this.dismissing) this.dismissLater(controller, kind);
    const release = (): void => {
      socket.off('close', leave);
      if (this.open.delete(controller)) this.count(kind, account, -1);
    };
    return { signal: controller.signal, release };
  }

  private dismissLater(controller: AbortController, kind: ClientKind): void {
    const delayMs = kind === 'poll' ? LAST_POLL_MS : Math.random() * CLOSE_STREAMS_OVER_MS;
    void pause(delayMs, this.drain.signal).then(() => this.dismiss(controller));
  }

  /** A request that has been published still gets its reply. */
  private dismiss(controller: AbortController): void {
    const kind = this.open.get(controller);
    if (kind && kind !== 'request') controller.abort(this.dismissal);
  }

  private refuseIfFull({ id, maxClients = Infinity, tokenLimits }: Account): void {
    const { budget } = this;
    const full = (limit: string, note = ''): Problem =>
      new Problem('overloaded', `Open streams and waiting polls have reached ${limit}.${note} Try again.`);
    const ofToken = tokenLimits?.find(([token, most]) => this.ofTokens.usedBy(token) >= most);
    if (ofToken) throw full(`this token's maxClients (${ofToken[1]})`);
    if (budget.usedBy(id) >= maxClients) throw full(`this caller's maxClients (${maxClients})`);
    if (budget.roomFor(id) <= 0) throw full(`MAX_CLIENTS (${budget.limit})`, budget.reserveNote);
  }

  private count(kind: ClientKind, { id, tokenLimits = [] }: Account, change: 1 | -1): void {
    this.counts[kind] += change;
    this.budget.add(id, change);
    for (const [token] of tokenLimits) this.ofTokens.add(token, change);
  }
}
