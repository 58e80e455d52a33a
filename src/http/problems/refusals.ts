import { Injectable } from '@nestjs/common';
import type { FastifyRequest } from 'fastify';
import { Accounts, callerName } from '../../core/limits/accounts.js';
import { Log } from '../../core/logging/log.js';
import type { Problem } from '../../core/problem/problem.js';
import { pathName, routeTemplate } from '../requests/request-parts.js';

/** Stands for the caller of a request that has no valid credentials. */
const UNKNOWN = 'hopgate.unknown';
// Other 4xx answers are mistakes that concern only their caller. They are counted, and not logged.
const LOGGED_STATUSES = [401, 403, 413, 429];
const LONGEST_TEXT = 300;

/** Counts and logs the requests that the gateway refuses. */
@Injectable()
export class Refusals {
  constructor(
    private readonly accounts: Accounts,
    private readonly log: Log,
  ) {}

  /** A 5xx is a failure and not a refusal, and is ignored. */
  record(request: FastifyRequest, { status, code, message }: Problem): void {
    const route = routeTemplate(request);
    if (status >= 500 || route === undefined) return;
    const account = (request.caller as FastifyRequest['caller'] | undefined)?.account.id ?? UNKNOWN;
    const { refused } = this.accounts.totalsOf(account);
    refused[code] = (refused[code] ?? 0) + 1;
    if (!LOGGED_STATUSES.includes(status)) return;
    const caller = callerName(account);
    const facts = {
      caller,
      code,
      route: `${request.method} ${route}`,
      target: pathName(request).slice(0, LONGEST_TEXT),
      address: request.socket.remoteAddress,
      forwardedFor: request.headers['x-forwarded-for']?.slice(0, LONGEST_TEXT),
      requestId: request.id,
      detail: message,
    };
    this.log.warnRateLimited('A request was refused', facts, `${caller} ${code}`);
  }
}
