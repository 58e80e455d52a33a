import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';

/**
 * Starts a webhook endpoint that fails 1% of its calls. Returns its config file entry and a function that closes it.
 */
export async function startWebhookTarget(ledger, random) {
  const secret = `whsec_${randomBytes(32).toString('base64')}`;
  const verifier = new Webhook(secret);
  const server = createServer(async (request, response) => {
    const payload = await text(request).catch(() => undefined);
    if (payload === undefined) return;
    const fails = random.chance(0.01);
    try {
      ledger.deliver(verifier.verify(payload, request.headers).body, fails);
    } catch {
      ledger.violate('badSignatures');
    }
    response.writeHead(fails ? 500 : 204).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}/`;
  return {
    entry: { name: 'chaos', queue: 'hooked', url, secret, maxAttempts: 1000 },
    close: () => server.close().closeAllConnections(),
  };
}
