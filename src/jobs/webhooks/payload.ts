import { runInSlices } from '../../core/input/steps.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { toBuffer } from '../../core/message/text.js';
import { deliverySteps } from '../../core/message/to-delivery.js';
import type { WebhookPlan } from './webhook-plan.js';

/** Any AMQP client can set a message's properties, so they may hold text that an HTTP header cannot. */
const asHeader = (text: string | undefined): string | undefined =>
  /^[!-~][\t -~]*$/.test(text ?? '') ? text : undefined;

/** Returns the body of a webhook's request, and the headers that describe it. */
export async function payloadOf(
  message: Incoming,
  payload: WebhookPlan['payload'],
): Promise<{ body: Buffer; headers: Record<string, string> }> {
  if (payload === 'delivery') {
    const body = toBuffer(await runInSlices(deliverySteps(message, false)));
    return { body, headers: { 'content-type': 'application/json' } };
  }
  const { contentType, contentEncoding } = message.properties;
  // Some clients put a character set in this property, and a receiver would refuse that as an unknown compression.
  const isCompressed = /^(gzip|deflate|br|zstd|compress)$/i.test(contentEncoding ?? '');
  const headers = {
    'content-type': asHeader(contentType) ?? 'application/octet-stream',
    ...(isCompressed && { 'content-encoding': contentEncoding }),
  };
  return { body: message.content, headers };
}
