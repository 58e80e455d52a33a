import type { FastifyRequest } from 'fastify';
import { decodeHeader } from '../../core/input/decode-text.js';
import { runInSlices } from '../../core/input/steps.js';
import type { Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { bodyBytes } from '../../http/requests/request-parts.js';
import { type Attributes, structuredAttributes, withEvent } from './cloud-event.js';
import type { MessageOptions } from './message.dto.js';

const PREFIX = 'ce-';

/**
 * The CloudEvents HTTP binding quotes and percent-encodes header values. Many senders do neither, so text that is not
 * encoded is accepted unchanged.
 */
function decode(header: string, value: string): string {
  const text = decodeHeader(value);
  const bare = /^"((?:[^"\\]|\\.)*)"$/.exec(text)?.[1]?.replace(/\\(.)/g, '$1') ?? text;
  try {
    return bare.replace(/(%[\da-f]{2})+/gi, decodeURIComponent);
  } catch {
    throw Problem.invalid(header, 'is not percent-encoded UTF-8 (a literal % is %25)');
  }
}

function binaryAttributes({ raw }: FastifyRequest): Attributes {
  const attributes: Attributes = new Map();
  for (const [header, [value = '', second] = []] of Object.entries(raw.headersDistinct)) {
    if (!header.startsWith(PREFIX)) continue;
    if (second !== undefined) throw Problem.invalid(header, 'must be one value, not several');
    if (header === 'ce-datacontenttype') throw Problem.invalid(header, 'belongs in Content-Type');
    const text = decode(header, value);
    // A source is a URI. If the sender did not encode it, decoding removed the URI's own escapes, so restore them.
    attributes.set(header.slice(PREFIX.length), header === 'ce-source' ? text.replace(/[^!-~]+/gu, encodeURI) : text);
  }
  return attributes;
}

/** Returns the options of a raw publish, together with the options derived from the request's event. */
export async function readCloudEvent(target: Target, request: FastifyRequest): Promise<MessageOptions> {
  const { 'content-type': type = '', 'content-encoding': coding = 'identity' } = request.headers;
  const options = request.query as MessageOptions;
  if (!/^application\/cloudevents/i.test(type)) return withEvent(target, options, binaryAttributes(request), PREFIX);
  if (!/^application\/cloudevents\+json\s*(;|$)/i.test(type))
    throw Problem.invalid('Content-Type', 'must be application/cloudevents+json: send one event per request, as JSON');
  if (coding !== 'identity')
    throw Problem.invalid('Content-Encoding', 'is for binary mode: a structured event must not be compressed');
  return withEvent(target, options, await runInSlices(structuredAttributes(bodyBytes(request))), '');
}
