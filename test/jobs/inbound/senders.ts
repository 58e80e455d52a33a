import { createHmac, randomUUID } from 'node:crypto';
import { sign as signAsGitHub } from '@octokit/webhooks-methods';
import { Webhook } from 'standardwebhooks';
import Stripe from 'stripe';

export const SECRET = `whsec_${btoa('the secret that is in use')}`;
export const OTHER_SECRET = `whsec_${btoa('a secret of someone else')}`;

const hmac = (secret, text, encoding, hash = 'sha256') => createHmac(hash, secret).update(text).digest(encoding);

/** Builds JSON whose bytes would change if the gateway parsed it and serialized it again. */
const spelled = (fields) => `{ "note" :"Gr\\u00fc\u00df", "n": 1.0,\n${JSON.stringify(fields).slice(1)}\n`;

/** Each function returns a body and its headers, as that provider would send them. */
const SENDERS = {
  github: async ({ id, event, secret, body = spelled({ a: 1 }) }) => [
    body,
    { 'x-hub-signature-256': await signAsGitHub(secret, body), 'x-github-delivery': id, 'x-github-event': event },
  ],
  stripe: ({ id, event, secret, seconds, body = spelled({ data: { id: 'inner' }, id, type: event }) }) => {
    const header = Stripe.webhooks.generateTestHeaderString({ payload: body, secret, timestamp: seconds });
    return [body, { 'stripe-signature': header.replace(',', `,v1=${'0'.repeat(64)},`) + ',v0=1' }];
  },
  shopify: ({ id, event, secret, body = spelled({ a: 1 }) }) => [
    body,
    { 'x-shopify-hmac-sha256': hmac(secret, body, 'base64'), 'x-shopify-webhook-id': id, 'x-shopify-topic': event },
  ],
  slack: ({
    id,
    event,
    secret,
    seconds,
    body = spelled({ type: 'event_callback', event_id: id, event: { type: event } }),
  }) => [
    body,
    { 'x-slack-signature': `v0=${hmac(secret, `v0:${seconds}:${body}`, 'hex')}`, 'x-slack-request-timestamp': seconds },
  ],
  standard: ({ id, event, secret, seconds, body = spelled({ type: event }) }) => {
    const signature = new Webhook(secret).sign(id, new Date(seconds * 1000), body);
    return [body, { 'webhook-id': id, 'webhook-timestamp': seconds, 'webhook-signature': `v1a,AAAA ${signature}` }];
  },
  hmac: ({ id, event, secret, body = spelled({ a: 1 }) }) => [
    body,
    { 'x-mark': `sha512=${hmac(secret, body, 'hex', 'sha512').toUpperCase()}`, 'x-id': id, 'x-kind': event },
  ],
  token: ({ id, event, secret, body = spelled({ a: 1 }) }) => [
    body,
    { authorization: `Token ${secret}`, 'x-id': id, 'x-kind': event },
  ],
};

export const PROVIDERS = Object.keys(SENDERS);

const OWN_SCHEMES = {
  hmac: { header: 'X-Mark', hash: 'sha512', idHeader: 'X-Id', eventHeader: 'X-Kind', headers: ['X-Region'] },
  token: { header: 'Authorization', prefix: 'Token ', idHeader: 'X-Id', eventHeader: 'X-Kind' },
};

export const entryFor = (provider, fields) => ({
  name: provider,
  provider,
  secrets: [`whsec_${btoa('the secret that was before')}`, SECRET],
  // The default timeout of each provider is a few seconds, which is too short on a busy machine.
  timeoutMs: 60_000,
  ...OWN_SCHEMES[provider],
  ...fields,
});

/** Sends a signed call. Returns the response, with the request body added as `sent`. */
export async function deliver(gateway, provider, { name = provider, headers, tamper = (body) => body, ...call } = {}) {
  const seconds = Math.floor(Date.now() / 1000) + (call.skew ?? 0);
  const [sent, signed] = await SENDERS[provider]({
    id: randomUUID(),
    event: 'thing.made',
    secret: SECRET,
    seconds,
    ...call,
  });
  const all = { 'content-type': 'application/json', ...signed, ...headers };
  return Object.assign(await gateway.as().post(`/v1/inbound/${name}`, tamper(sent), all), { sent });
}
