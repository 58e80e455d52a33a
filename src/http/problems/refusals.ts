import { Injectable } from '@nestjs/common';
import type { FastifyRequest } from 'fastify';
import { Accounts, callerName } from '../../core/limits/accounts.js';
import { Log } from '../../core/logging/log.js';
import type { Problem } from '../../core/problem/problem.js';
import { pathName, routeTemplate } from '../requests/request-parts.js';

/** The caller name for a request that has no valid credentials. */
const UNKNOWN_CALLER = 'hopgate.unknown';
// Other 4xx responses are mistakes that affect only their caller. They are counted, but not logged.
const LOGGED_STATUSES = [401, 403, 413, 429];
const MAX_FIELD_LENGTH = 300;

/** Counts and logs the requests that the gateway refuses. */
@Injectable()
export class Refusals {
  constructor(
    private readonly accounts: Accounts,
    private readonly log: Log,
  ) {}

  /** Ignores a 5xx, which is a failure and not a refusal. */
  record(request: FastifyRequest, { status, code, message }: Problem): void {
    const route = routeTemplate(request);
    if (status >= 500 || route === undefined) return;
    const account = (request.caller as FastifyRequest['caller'] | undefined)?.account.id ?? UNKNOWN_CALLER;
    const { refused } = this.accounts.totalsOf(account);
    refused[code] = (refused[code] ?? 0) + 1;
    if (!LOGGED_STATUSES.includes(status)) return;
    const caller = callerName(account);
    const fields = {
      caller,
      code,
      route: `${request.method} ${route}`,
      target: pathName(request).slice(0, MAX_FIELD_LENGTH),
      address: request.socket.remoteAddress,
      forwardedFor: request.headers['x-forwarded-for']?.slice(0, MAX_FIELD_LENGTH),
      requestId: request.id,
      detail: message,
    };
    this.log.warnRateLimited('A request was refused', fields, `${caller} ${code}`);
  }
}
