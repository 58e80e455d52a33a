import type { IncomingHttpHeaders } from 'node:http';
import { isLoopback, splitList } from '../core/config/setting-checks.js';
import type { Settings } from '../core/config/settings.js';
import { allowsOrigin } from '../http/server/http-server.js';
import { Problem, quote } from '../core/problem/problem.js';
import { StartError } from '../core/problem/start-error.js';

/**
 * Protects a gateway that has no credentials from other sites' pages. The only defence between such a page and the
 * broker is the headers in which the browser reports where a request comes from.
 */
export class OpenGateway {
  private readonly origins: string[];
  private lastAcceptedHost?: string;

  constructor(private readonly settings: Settings) {
    this.origins = splitList(settings.CORS_ORIGINS);
    if (isLoopback(settings.HOST) || settings.ALLOW_ANONYMOUS) return;
    throw new StartError(
      `HOST is ${settings.HOST}, but no credentials are configured, so anyone who can reach it could use the broker. ` +
        'Set API_KEY (or keys in CONFIG_FILE, or JWT_ISSUER), or set ALLOW_ANONYMOUS=true.',
    );
  }

  /** @param hasSideEffects whether the route can change anything or consume messages */
  check({ host = '', origin, 'sec-fetch-site': site }: IncomingHttpHeaders, hasSideEffects: boolean): void {
    if (host !== this.lastAcceptedHost && !this.settings.ALLOW_ANONYMOUS) this.checkHost(host);
    // An <img> or a link sends no Origin header, but could still drain a queue through its event route.
    const isForeignPage =
      origin === undefined
        ? hasSideEffects && (site === 'cross-site' || site === 'same-site')
        : origin !== `http://${host}` && origin !== `https://${host}` && !allowsOrigin(this.origins, origin);
    if (!isForeignPage) return;
    const page = origin === undefined ? 'another site' : quote(origin);
    throw new Problem('forbidden', `A page on ${page} may not use an open gateway. Add its origin to CORS_ORIGINS.`);
  }

  /** Prevents DNS rebinding: a page can point its own host name at 127.0.0.1, which makes its requests same-origin. */
  private checkHost(host: string): void {
    if (!isLoopback(host.replace(/:\d*$/, '').replace(/^\[(.*)\]$/, '$1'))) {
      throw new Problem(
        'forbidden',
        `An open gateway accepts only a loopback Host, not ${quote(host)}. Set API_KEY, or ALLOW_ANONYMOUS=true.`,
      );
    }
    this.lastAcceptedHost = host;
  }
}
