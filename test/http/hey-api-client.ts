// The test generates these modules from the running gateway's /openapi.json.
import { client } from './hey/client.gen.js';
import { ack, publishRawToQueue, pull, queueEvents } from './hey/sdk.gen.js';

const [baseUrl, queue] = process.argv.slice(2);
const path = { queue };
client.setConfig({ baseUrl });

const headers = { 'Content-Type': 'application/octet-stream' };
await publishRawToQueue({ path, body: new Blob([Uint8Array.of(255, 0)]), headers });
await publishRawToQueue({ path, body: 'text' });
const messages = (await pull({ path, body: { leaseMs: 60_000, maxAttempts: 5 } })).data?.messages ?? [];
await ack({ path, body: { receipts: messages.map(({ receipt }) => receipt ?? '') } });

const controller = new AbortController();
const { stream } = await queueEvents({ path, query: { autoAck: true }, signal: controller.signal });
for await (const event of stream) {
  // @ts-expect-error An event is an object, and not a string.
  void (event satisfies string);
  if (!('body' in event)) continue;
  console.log(JSON.stringify([messages[0].body, event.body, event.attempt.toFixed()]));
  controller.abort();
}
