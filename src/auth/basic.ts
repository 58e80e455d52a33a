import type { IncomingHttpHeaders } from 'node:http';
import { Problem } from '../core/problem/problem.js';

export function basicPassword(authorization = ''): string | undefined {
  const encoded = /^Basic +(\S+)$/i.exec(authorization)?.[1];
  return encoded && /:(.+)/s.exec(Buffer.from(encoded, 'base64').toString())?.[1];
}

/**
 * Refuses a request from another site's page, unless it has a Bearer token. A browser that has cached a Basic password
 * adds it to the requests of any page, regardless of CORS. A browser without the password would prompt its user on
 * behalf of that page.
 */
export function refuseCrossSiteBasic({
  authorization = '',
  origin,
  host,
  'sec-fetch-site': site,
}: IncomingHttpHeaders): void {
  if (/^Bearer /i.test(authorization)) return;
  const sameOrigin = origin === undefined || origin === `http://${host}` || origin === `https://${host}`;
  // A proxy can rewrite `Host`, so the browser's `Sec-Fetch-Site` header takes precedence.
  if (site === undefined ? sameOrigin : site === 'same-origin' || site === 'none') return;
  throw new Problem('forbidden', 'A page on another site cannot use Basic authentication. Send a Bearer token.');
}
