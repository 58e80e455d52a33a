import type { IncomingHttpHeaders } from 'node:http';
import { isLoopback, splitList } from '../core/config/setting-checks.js';
import type { Settings } from '../core/config/settings.js';
import { allowsOrigin } from '../http/server/http-server.js';
import { Problem, quote } from '../core/problem/problem.js';
import { StartError } from '../core/problem/start-error.js';

/** With no credentials, all that stands between a web page and the broker is the browser's word on who is asking. */
export class OpenGateway {
  private readonly origins: string[];
  private lastGoodHost?: string;

  constructor(private readonly settings: Settings) {
    this.origins = splitList(settings.CORS_ORIGINS);
    if (isLoopback(settings.HOST) || settings.ALLOW_ANONYMOUS) return;
    throw new StartError(
      `HOST is ${settings.HOST}, but no credentials are configured, so anyone who can reach it could use the broker. ` +
        'Set API_KEY (or keys in CONFIG_FILE, or JWT_ISSUER), or set ALLOW_ANONYMOUS=true.',
    );
  }

  /** @param acts whether the route can change or take anything */
  check({ host = '', origin, 'sec-fetch-site': site }: IncomingHttpHeaders, acts: boolean): void {
    if (host !== this.lastGoodHost && !this.settings.ALLOW_ANONYMOUS) this.checkHost(host);
    // An <img> or a link sends no Origin, and could still drain a queue through its event route.
    const foreign =
      origin === undefined
        ? acts && (site === 'cross-site' || site === 'same-site')
        : origin !== `http://${host}` && origin !== `https://${host}` && !allowsOrigin(this.origins, origin);
    if (!foreign) return;
    const page = origin === undefined ? 'another site' : quote(origin);
    throw new Problem('forbidden', `A page on ${page} may not use an open gateway. Add its origin to CORS_ORIGINS.`);
  }

  /** A page can point its own host name at 127.0.0.1, and its requests are then same-origin. */
  private checkHost(host: string): void {
    if (!isLoopback(host.replace(/:\d*$/, '').replace(/^\[(.*)\]$/, '$1'))) {
      throw new Problem(
        'forbidden',
        `An open gateway answers only to a loopback Host, not ${quote(host)}. Set API_KEY, or ALLOW_ANONYMOUS=true.`,
      );
    }
    this.lastGoodHost = host;
  }
}
