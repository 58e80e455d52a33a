import { MIB } from '../../core/config/settings.js';
import { pickMembers, smallValue } from '../../core/input/json-walker.js';
import { runInSlices } from '../../core/input/steps.js';
import { keyOf } from '../webhooks/signature.js';
import { type Call, requireMatch, verify } from './verify.js';

/** The metadata of a verified call. */
export interface EventInfo {
  id?: string;
  event?: string;
  /** Set if the call is a handshake. The response must echo this value. */
  challenge?: string;
}

export interface Provider {
  /** Throws unless the call proves that its sender has one of the secrets. */
  verify(call: Call, secrets: string[]): void;
  read(call: Call): EventInfo | Promise<EventInfo>;
  /** Slightly less than the provider's own timeout. */
  timeoutMs: number;
  /** The provider's own limit for a body, if that is above the default of `MAX_BODY_BYTES`. */
  maxBodyBytes?: number;
  /** Matches the provider's metadata headers, which are copied to the message. */
  metadataHeaders?: RegExp;
  /**
   * Set if the provider never retries. A failure would lose the event, which is worse than a duplicate, so the event is
   * published even if the idempotency store is unavailable, and is compressed if it is too large for the broker.
   */
  neverRetries?: boolean;
  /** Whether a call only tests the URL. Such calls are not signed. */
  isProbe?(call: Call): boolean;
  /** Whether the provider would show the response body to a user. */
  wantsEmptyResponse?(call: Call): boolean;
}

/** Describes how a sender without a built-in provider signs its calls. */
export interface Scheme {
  header?: string;
  prefix?: string;
  hash?: string;
  encoding?: 'hex' | 'base64';
  idHeader?: string;
  eventHeader?: string;
}

const after = (prefix: string, ...texts: (string | undefined)[]): string[] =>
  texts.flatMap((text) => (text?.startsWith(prefix) ? text.slice(prefix.length) : []));

function textOf(source: Buffer | undefined): string | undefined {
  const value = smallValue(source);
  // Use a number's source text, because two different large numbers can parse to the same double.
  return typeof value === 'string' ? value : typeof value === 'number' ? source?.toString() : undefined;
}

async function membersOf<Name extends string>(
  json: Buffer | undefined,
  ...names: Name[]
): Promise<Partial<Record<Name, Buffer>>> {
  return (json && (await runInSlices(pickMembers(json, names)))) ?? {};
}

function plainHmac({ header = '', prefix, hash, encoding = 'hex' }: Scheme): Provider['verify'] {
  return (call, secrets) => {
    const value = call.header(header.toLowerCase());
    const signatures = prefix === undefined ? after('', value?.replace(/^sha\d+=/, '')) : after(prefix, value);
    verify(call.body, secrets, { header, signatures, algorithm: hash, encoding });
  };
}

function fromHeaders({ idHeader = '', eventHeader = '' }: Scheme): Provider['read'] {
  return (call) => ({ id: call.header(idHeader.toLowerCase()), event: call.header(eventHeader.toLowerCase()) });
}

const isForm = (call: Call): boolean => /^application\/x-www-form-urlencoded/i.test(call.header('content-type') ?? '');

/** Svix, where the standard originated, sends the same headers with the prefix `svix-`. */
const standardHeader = (call: Call, name: string): string | undefined =>
  call.header(`webhook-${name}`) ?? call.header(`svix-${name}`);

export const PROVIDERS = {
  github: (): Provider => ({
    verify: plainHmac({ header: 'X-Hub-Signature-256', prefix: 'sha256=' }),
    read: fromHeaders({ idHeader: 'X-GitHub-Delivery', eventHeader: 'X-GitHub-Event' }),
    timeoutMs: 8000,
    metadataHeaders: /^x-github-/,
    neverRetries: true,
    maxBodyBytes: 25 * MIB,
  }),

  stripe: (): Provider => ({
    verify(call, secrets): void {
      const parts = (call.header('stripe-signature') ?? '').split(',').map((part) => part.trim());
      const [value] = after('t=', ...parts);
      const signatures = after('v1=', ...parts);
      verify(call.body, secrets, {
        header: 'Stripe-Signature',
        signatures,
        signedPrefix: `${value}.`,
        timestamp: { value },
        encoding: 'hex',
      });
    },
    async read({ body }): Promise<EventInfo> {
      const { id, type } = await membersOf(body, 'id', 'type');
      return { id: textOf(id), event: textOf(type) };
    },
    timeoutMs: 8000,
  }),

  shopify: (): Provider => ({
    verify: plainHmac({ header: 'X-Shopify-Hmac-Sha256', prefix: '', encoding: 'base64' }),
    read: fromHeaders({ idHeader: 'X-Shopify-Webhook-Id', eventHeader: 'X-Shopify-Topic' }),
    timeoutMs: 4000,
    metadataHeaders: /^x-shopify-/,
  }),

  slack: (): Provider => ({
    verify(call, secrets): void {
      const value = call.header('x-slack-request-timestamp');
      const signatures = after('v0=', call.header('x-slack-signature'));
      verify(call.body, secrets, {
        header: 'X-Slack-Signature',
        signatures,
        signedPrefix: `v0:${value}:`,
        timestamp: { value },
        encoding: 'hex',
      });
    },
    async read({ body }): Promise<EventInfo> {
      const { type, challenge, event, event_id: id } = await membersOf(body, 'type', 'challenge', 'event', 'event_id');
      if (textOf(type) === 'url_verification') return { challenge: textOf(challenge) ?? '' };
      return { id: textOf(id), event: textOf((await membersOf(event, 'type')).type) };
    },
    timeoutMs: 2500,
    metadataHeaders: /^x-slack-/,
    isProbe: (call) =>
      isForm(call) && call.body.length < 1000 && new URLSearchParams(call.body.toString()).get('ssl_check') === '1',
    wantsEmptyResponse: isForm,
  }),

  standard: (): Provider => ({
    verify(call, secrets): void {
      const [id, value, header = ''] = ['id', 'timestamp', 'signature'].map((name) => standardHeader(call, name));
      const signatures = id ? after('v1,', ...header.split(' ')) : [];
      verify(call.body, secrets.map(keyOf), {
        header: id ? 'webhook-signature' : 'webhook-id',
        signatures,
        signedPrefix: `${id}.${value}.`,
        timestamp: { value },
        encoding: 'base64',
      });
    },
    read: async (call) => ({
      id: standardHeader(call, 'id'),
      event: textOf((await membersOf(call.body, 'type')).type),
    }),
    timeoutMs: 8000,
    metadataHeaders: /^(webhook|svix)-/,
  }),

  hmac: (scheme: Scheme): Provider => ({ verify: plainHmac(scheme), read: fromHeaders(scheme), timeoutMs: 4000 }),

  token: (scheme: Scheme): Provider => ({
    verify(call, secrets): void {
      const { header = '', prefix = '' } = scheme;
      const given = after(prefix, call.header(header.toLowerCase()));
      requireMatch(
        header,
        given.map((token) => Buffer.from(token, 'latin1').toString()),
        secrets,
        `and that the token directly follows the prefix ${JSON.stringify(prefix)}`,
      );
    },
    read: fromHeaders(scheme),
    timeoutMs: 4000,
  }),
};

export type ProviderName = keyof typeof PROVIDERS;
