import { createHmac, hash, randomUUID } from 'node:crypto';
import { isBase64 } from 'class-validator';
import { COPY_HEADERS, type Incoming, textHeader } from '../../core/message/amqp-message.js';
import { encodingOf } from '../../core/message/short-text.js';
import { Problem } from '../../core/problem/problem.js';

const MIN_SECRET_BYTES = 16;
// Excludes dots, which separate the parts of the signed text, and characters that are unsafe in a header.
const VALID_ID = /^[\w:@=-]{1,255}$/;

const hashedId = (identity: string | Buffer): string => `msg_${hash('sha256', identity, 'base64url')}`;

const encodedPart = (secret: string): string => secret.replace(/^whsec_/, '');

export const keyOf = (secret: string): Buffer => Buffer.from(encodedPart(secret), 'base64');

export function listSecrets(secret: string | undefined, secrets: string[] | undefined): string[] {
  if ((secret === undefined) === (secrets === undefined))
    throw Problem.invalid('secret', 'is required, or else secrets, and not both');
  return secrets ?? [secret ?? ''];
}

export function checkSecret(secret: string): string | undefined {
  const encoded = encodedPart(secret);
  if (isBase64(encoded) && Buffer.from(encoded, 'base64').length >= MIN_SECRET_BYTES) return undefined;
  return `must be ${MIN_SECRET_BYTES} or more bytes in base64, with or without "whsec_": generate one with "openssl rand -base64 32"`;
}

/**
 * Returns the `webhook-id`, which is the same on every attempt so that a receiver can detect duplicates. Two messages
 * with equal bodies and no message id are indistinguishable, so such a message gets a random id. That id is stored in a
 * header, which the copies made for retries keep.
 */
export function stampWebhookId({ properties }: Incoming): string {
  const { messageId, headers } = properties;
  // A CloudEvent's id is unique only within its source. The AMQP binding allows two prefixes.
  const source = textHeader(headers, 'cloudEvents_source') ?? textHeader(headers, 'cloudEvents:source');
  if (messageId && source !== undefined) return hashedId(JSON.stringify([source, messageId]));
  if (messageId) return VALID_ID.test(messageId) ? messageId : hashedId(Buffer.from(messageId, encodingOf(messageId)));
  const stamped = textHeader(headers, COPY_HEADERS.webhookId) ?? '';
  if (VALID_ID.test(stamped)) return stamped;
  const id = `msg_${randomUUID()}`;
  properties.headers = { ...headers, [COPY_HEADERS.webhookId]: id };
  return id;
}

/**
 * Returns the Standard Webhooks headers. The official package is not used because it hashes in JavaScript, which blocks
 * the event loop for 150 ms on a 15 MB body. This function takes 9 ms.
 */
export function signatureHeaders(secrets: string[], id: string, body: Buffer): Record<string, string> {
  const timestamp = String(Math.floor(Date.now() / 1000));
  const signatures = secrets.map((secret) => {
    const hmac = createHmac('sha256', keyOf(secret));
    return `v1,${hmac.update(`${id}.${timestamp}.`).update(body).digest('base64')}`;
  });
  return { 'webhook-id': id, 'webhook-timestamp': timestamp, 'webhook-signature': signatures.join(' ') };
}
