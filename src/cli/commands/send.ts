import {
  type Exchange,
  HopgateError,
  type Message,
  type Published,
  type PublishOptions,
  type Queue,
} from '../../client/index.js';
import { JsonSource } from '../exact-json.js';

/** `send` can send a message twice only if its body is longer than this. */
export const LARGE_BODY = 32 * 1024;

const valueOf = (field: unknown): unknown => (field instanceof JsonSource ? JSON.parse(field.text) : field);

/**
 * Publishes a message. Base64 and JSON escapes make a body longer, so one that the gateway would accept as bytes can be
 * refused as JSON. It is then sent as bytes, if its headers are all text.
 */
export async function send(target: Queue | Exchange, message: Message, options: PublishOptions): Promise<Published> {
  try {
    return await target.publish(message, options);
  } catch (error) {
    const { body, headers: given, encoding, ...fields } = message;
    if (!(error instanceof HopgateError && error.status === 413) || (encoding !== 'base64' && encoding !== 'text'))
      throw error;
    if ((valueOf(body) as string).length <= LARGE_BODY) throw error;
    const headers = (valueOf(given) ?? {}) as Record<string, string>;
    if (Object.values(headers).some((value) => typeof value !== 'string')) throw error;
    const bytes = Buffer.from(valueOf(body) as string, encoding === 'text' ? 'utf8' : 'base64');
    return target.publishRaw(bytes, { ...fields, headers, idempotencyKey: options.idempotencyKey });
  }
}
