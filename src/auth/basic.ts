import type { IncomingHttpHeaders } from 'node:http';
import { Problem } from '../core/problem/problem.js';

export function basicPassword(authorization = ''): string | undefined {
  const encoded = /^Basic +(\S+)$/i.exec(authorization)?.[1];
  return encoded && /:(.+)/s.exec(Buffer.from(encoded, 'base64').toString())?.[1];
}

/**
 * A browser that was once given a password adds it to any page's requests, whatever CORS says. Without one it would ask
 * its user for it, on that page's behalf.
 */
export function refuseCrossSiteBasic({
  authorization = '',
  origin,
  host,
  'sec-fetch-site': site,
}: IncomingHttpHeaders): void {
  if (/^Bearer /i.test(authorization)) return;
  const sameOrigin = origin === undefined || origin === `http://${host}` || origin === `https://${host}`;
  // Behind a proxy `Host` may differ, so the browser's own word comes first.
  if (site === undefined ? sameOrigin : site === 'same-origin' || site === 'none') return;
  throw new Problem('forbidden', 'A page on another site cannot use Basic authentication. Send a Bearer token.');
}
