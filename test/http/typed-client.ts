import createClient from 'openapi-fetch';
// The test generates this module from the running gateway's /openapi.json.
import type { paths } from './api.js';

const [baseUrl, queue] = process.argv.slice(2);
const api = createClient<paths>({ baseUrl });
const params = { path: { queue } };

const published = await api.POST('/v1/queues/{queue}/publish', {
  params,
  body: { body: { id: 7 }, headers: { region: 'eu' } },
});
const peeked = await api.POST('/v1/queues/{queue}/peek', { params, body: { encoding: 'base64' } });
const pulled = await api.POST('/v1/queues/{queue}/pull', { params, body: { leaseMs: 60_000, maxAttempts: 5 } });
const messages = pulled.data?.messages ?? [];
const acked = await api.POST('/v1/queues/{queue}/ack', {
  params,
  body: { receipts: messages.map(({ receipt }) => receipt ?? '') },
});
// @ts-expect-error The generated types must reject input that the gateway rejects.
const refused = await api.POST('/v1/queues/{queue}/pull', { params, body: { max: 'all' } });

console.log(
  JSON.stringify({
    messageId: published.data?.messageId,
    peeked: peeked.data?.messages.length,
    messages,
    acked: acked.data?.results,
    refused: refused.error?.code,
  }),
);
