import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { VERSION } from '../../core/config/version.js';

export interface Answer {
  /** Absent if the target gave none. */
  status?: number;
  retryAfterMs?: number;
  /** Whether the whole request left this machine. If not, the target cannot have acted on it. */
  sent: boolean;
  /** The target, or a box on the way, had dropped a connection that was kept from an earlier call. */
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
  /** Ends the call at once. */
  signal: AbortSignal;
}

/** A POST, which follows no redirect and never throws. Nothing of the URL or the response's body is kept. */
export async function post(call: Call): Promise<Answer> {
  const answer = await postOnce(call, undefined);
  if (!answer.hitStaleConnection) return answer;
  const again = await postOnce(call, false);
  // A target that is now gone may have died of this very message, which must then not come back for ever.
  return again.sent ? again : answer;
}

/** @param agent false for a new connection */
function postOnce({ url, ca, headers, body, timeoutMs, signal }: Call, agent: false | undefined): Promise<Answer> {
  return new Promise((resolve) => {
    const target = new URL(url);
    const secure = target.protocol === 'https:';
    const allHeaders = {
      'user-agent': `Hopgate/${VERSION}`,
      ...headers,
      'content-type': 'application/json',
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
      const { statusCode: status, headers: answered } = response.on('error', () => undefined).resume();
      resolve({ status, retryAfterMs: retryAfterMs(answered['retry-after']), sent: true, detail: `HTTP ${status}` });
    });
    request.end(body);
  });
}
