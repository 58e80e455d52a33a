import http, { type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import type { Fetch } from '../client/index.js';

/**
 * Works like `fetch`, for the client's requests. Node's own `fetch` adds 100 ms to every command, because it loads
 * undici and compiles its parser.
 */
export const quickFetch: Fetch = async (url, { method, headers, body, signal }) => {
  const { request } = url.startsWith('https:') ? await import('node:https') : http;
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const sent = request(url, { method, headers: Object.fromEntries(headers), signal }, resolve);
    sent.on('error', reject).end(body);
  });
  const getReader = (): { read(): Promise<IteratorResult<Buffer>> } => {
    const chunks = response[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
    return { read: () => chunks.next() };
  };
  return {
    status: response.statusCode ?? 0,
    headers: { get: (name) => response.headers[name]?.toString() ?? null },
    body: { getReader },
    text: () => text(response),
  };
};
