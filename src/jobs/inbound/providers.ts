import { pickMembers, smallValue } from '../../core/input/json-walker.js';
import { runInSlices } from '../../core/input/steps.js';
import { keyOf } from '../webhooks/signature.js';
import { type Call, requireMatch, verify } from './verify.js';

/** What a verified call says of itself. */
export interface EventInfo {
  id?: string;
  event?: string;
  /** If set, it is a handshake, and this is its answer. */
  challenge?: string;
}

export interface Provider {
  /** Throws unless the call is from someone who has one of the secrets. */
  verify(call: Call, secrets: string[]): void;
  read(call: Call): EventInfo | Promise<EventInfo>;
  /** A little under the time for which the provider waits. */
  timeoutMs: number;
  /** The headers in which it describes a call. */
  describes?: RegExp;
  /** A failure then loses the event, which is worse than a duplicate. */
  neverRetries?: boolean;
  /** Whether a call is only a test of the address. Those come unsigned. */
  isProbe?(call: Call): boolean;
  /** Whether it would show the answer to a person. */
  wantsEmptyAnswer?(call: Call): boolean;
}

/** How a sender with no provider of its own signs. */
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
  // A number's own spelling, since two large ones can be the same double.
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

/** Svix, where the standard comes from, sends the same under its own name. */
const standardHeader = (call: Call, name: string): string | undefined =>
  call.header(`webhook-${name}`) ?? call.header(`svix-${name}`);

export const PROVIDERS = {
  github: (): Provider => ({
    verify: plainHmac({ header: 'X-Hub-Signature-256', prefix: 'sha256=' }),
    read: fromHeaders({ idHeader: 'X-GitHub-Delivery', eventHeader: 'X-GitHub-Event' }),
    timeoutMs: 8000,
    describes: /^x-github-/,
    neverRetries: true,
  }),

  stripe: (): Provider => ({
    verify(call, secrets): void {
      const parts = (call.header('stripe-signature') ?? '').split(',').map((part) => part.trim());
      const [value] = after('t=', ...parts);
      const signatures = after('v1=', ...parts);
      verify(call.body, secrets, {
        header: 'Stripe-Signature',
        signatures,
        lead: `${value}.`,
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
    describes: /^x-shopify-/,
  }),

  slack: (): Provider => ({
    verify(call, secrets): void {
      const value = call.header('x-slack-request-timestamp');
      const signatures = after('v0=', call.header('x-slack-signature'));
      verify(call.body, secrets, {
        header: 'X-Slack-Signature',
        signatures,
        lead: `v0:${value}:`,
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
    describes: /^x-slack-/,
    isProbe: (call) =>
      isForm(call) && call.body.length < 1000 && new URLSearchParams(call.body.toString()).get('ssl_check') === '1',
    wantsEmptyAnswer: isForm,
  }),

  standard: (): Provider => ({
    verify(call, secrets): void {
      const [id, value, header = ''] = ['id', 'timestamp', 'signature'].map((name) => standardHeader(call, name));
      const signatures = id ? after('v1,', ...header.split(' ')) : [];
      verify(call.body, secrets.map(keyOf), {
        header: id ? 'webhook-signature' : 'webhook-id',
        signatures,
        lead: `${id}.${value}.`,
        timestamp: { value },
        encoding: 'base64',
      });
    },
    read: async (call) => ({
      id: standardHeader(call, 'id'),
      event: textOf((await membersOf(call.body, 'type')).type),
    }),
    timeoutMs: 8000,
    describes: /^(webhook|svix)-/,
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
        `and that the token follows the prefix ${JSON.stringify(prefix)} at once`,
      );
    },
    read: fromHeaders(scheme),
    timeoutMs: 4000,
  }),
};

export type ProviderName = keyof typeof PROVIDERS;
