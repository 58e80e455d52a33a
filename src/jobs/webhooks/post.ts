import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { VERSION } from '../../core/config/version.js';

export interface CallResult {
  /** Absent if the target did not respond. */
  status?: number;
  retryAfterMs?: number;
  /** Whether a connection was established, so that the request may have arrived. If not, it had no effect. */
  sent: boolean;
  /** Whether the target or an intermediary had closed the keep-alive connection that this call reused. */
  hitStaleConnection?: boolean;
  detail: string;
}

function retryAfterMs(header: string | undefined): number | undefined {
  const ms =
    header === undefined ? NaN : /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Number.isNaN(ms) ? undefined : Math.max(0, ms);
}

export interface Call {
  url: string;
  /** The only CA to trust, in PEM. */
  ca?: string;
  headers: Record<string, string>;
  body: Buffer;
  timeoutMs: number;
  /** Aborts the call immediately. */
  signal: AbortSignal;
}

/**
 * Sends a POST. Never follows redirects and never throws. The result contains nothing from the URL or response body.
 */
export async function post(call: Call): Promise<CallResult> {
  const first = await postOnce(call, undefined);
  if (!first.hitStaleConnection) return first;
  const second = await postOnce(call, false);
  // If the target is now unreachable, this message may have crashed it. Return the first result, which counts as an
  // attempt, so that the message is not retried forever.
  return second.sent ? second : first;
}

/** @param agent false to force a new connection */
function postOnce({ url, ca, headers, body, timeoutMs, signal }: Call, agent: false | undefined): Promise<CallResult> {
  return new Promise((resolve) => {
    const target = new URL(url);
    const secure = target.protocol === 'https:';
    const allHeaders = {
      'user-agent': `Hopgate/${VERSION}`,
      ...headers,
      'content-length': body.length,
    };
    const request = (secure ? httpsRequest : httpRequest)(target, {
      method: 'POST',
      headers: allHeaders,
      ca,
      agent,
      signal,
    });
    let sent = false;
    const timer = setTimeout(() => {
      resolve({ sent, detail: `No answer within ${timeoutMs} ms` });
      request.destroy();
    }, timeoutMs);
    request.on('socket', (socket) => {
      if (socket.connecting) socket.once(secure ? 'secureConnect' : 'connect', () => (sent = true));
      else sent = true;
    });
    request.on('close', () => {
      clearTimeout(timer);
      resolve({ sent, detail: 'Connection closed with no answer' });
    });
    request.on('error', ({ code }: NodeJS.ErrnoException) => {
      const hitStaleConnection = request.reusedSocket && (code === 'ECONNRESET' || code === 'EPIPE');
      resolve({ sent, hitStaleConnection, detail: `Connection failed (${code ?? 'no code'})` });
    });
    request.on('response', (response) => {
      const { statusCode: status, headers: responseHeaders } = response.on('error', () => undefined).resume();
      resolve({
        status,
        retryAfterMs: retryAfterMs(responseHeaders['retry-after']),
        sent: true,
        detail: `HTTP ${status}`,
      });
    });
    request.end(body);
  });
}
