import { checkEntryName, type ConfigFile } from '../../core/config/config-file.js';
import { Int, OneOf, Text, TextList } from '../../core/input/fields.js';
import { checkHeaders } from '../../core/message/field-table.js';
import {
  checkName,
  checkShortText,
  DEFAULT_EXCHANGE,
  refuseReserved,
  type Target,
  targetOf,
} from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { checkSecret, listSecrets } from '../webhooks/signature.js';
import { type Provider, PROVIDERS, type ProviderName, type Scheme } from './providers.js';

const DAY_MS = 86_400_000;
const MIN_TOKEN_LENGTH = 8;
const CREDENTIAL = /signature|hmac|token|secret|cookie|authorization|api-?key/;
const SCHEME_FIELDS = {
  hmac: ['header', 'prefix', 'hash', 'encoding', 'idHeader', 'eventHeader'],
  token: ['header', 'prefix', 'idHeader', 'eventHeader'],
} as const;

// If names could contain dots, an event of one hook could produce the routing key of another hook.
const checkHookName = (name: string): string | undefined =>
  name.includes('.') ? 'must not contain a "."' : checkEntryName(name);
const checkHeaderName = (name: string): string | undefined =>
  /^[\w-]{1,100}$/.test(name) ? undefined : 'must be the name of an HTTP header';
const checkForwardedHeader = (name: string): string | undefined =>
  CREDENTIAL.test(name.toLowerCase())
    ? 'looks like a credential, which is never published'
    : (checkHeaderName(name) ?? checkHeaders({ [name.toLowerCase()]: '' }));
const notEmpty = (text: string): string | undefined => (text.trim() === '' ? 'must not be empty' : undefined);

class InboundEntry implements Scheme {
  @Text(checkHookName, { required: true }) name!: string;
  @OneOf(Object.keys(PROVIDERS), { required: true }) provider!: ProviderName;
  @Text(notEmpty) secret?: string;
  @TextList(notEmpty, 1, 10) secrets?: string[];
  @Text(checkName) exchange?: string;
  @Text(checkName) queue?: string;
  @TextList(checkForwardedHeader, 1, 50) headers?: string[];
  @Int(100, 60_000) timeoutMs?: number;
  // The default exceeds the three days in which Stripe and Standard Webhooks senders retry, and GitHub can redeliver.
  @Int(0, 30 * DAY_MS, { default: 4 * DAY_MS }) rememberMs!: number;
  @Text(checkHeaderName) header?: string;
  @Text(undefined) prefix?: string;
  @OneOf(['sha1', 'sha256', 'sha512']) hash?: string;
  @OneOf(['hex', 'base64']) encoding?: 'hex' | 'base64';
  @Text(checkForwardedHeader) idHeader?: string;
  @Text(checkForwardedHeader) eventHeader?: string;
}

/** An incoming webhook from the config file, with defaults applied. */
export interface Hook {
  name: string;
  providerName: ProviderName;
  provider: Provider;
  secrets: string[];
  target: Target;
  timeoutMs: number;
  rememberMs: number;
  /** Whether a request header is copied to the message. The name must be in lower case. */
  forwardsHeader(header: string): boolean;
}

function checkedTarget(entry: InboundEntry): Target {
  const target = targetOf(entry);
  if (entry.exchange === DEFAULT_EXCHANGE)
    throw Problem.invalid('exchange', 'would let an event choose its queue: set queue instead');
  refuseReserved(target.name);
  return target;
}

function secretsOf({ provider, secret, secrets }: InboundEntry): string[] {
  const all = listSecrets(secret, secrets);
  for (const each of all) {
    const weak =
      provider === 'token' && each.length < MIN_TOKEN_LENGTH
        ? `must have ${MIN_TOKEN_LENGTH} or more characters`
        : undefined;
    const error = provider === 'standard' ? checkSecret(each) : weak;
    if (error) throw Problem.invalid(secrets ? 'secrets' : 'secret', error);
  }
  return all;
}

function checkScheme(entry: InboundEntry): void {
  const { provider } = entry;
  const allowed: readonly string[] = provider === 'hmac' || provider === 'token' ? SCHEME_FIELDS[provider] : [];
  const unsupported = SCHEME_FIELDS.hmac.find((field) => entry[field] !== undefined && !allowed.includes(field));
  if (unsupported) throw Problem.invalid(unsupported, `does not apply to the provider ${provider}`);
  if (allowed.length > 0 && entry.header === undefined)
    throw Problem.invalid('header', `is required with the provider ${provider}`);
}

export function inboundHooks(file: ConfigFile): Hook[] {
  return file.entries('inbound', InboundEntry, (entry) => {
    checkScheme(entry);
    const { name, rememberMs, headers = [], idHeader, eventHeader } = entry;
    const provider = PROVIDERS[entry.provider](entry);
    const named = new Set(['user-agent', idHeader, eventHeader, ...headers].map((header) => header?.toLowerCase()));
    named.delete(entry.header?.toLowerCase());
    const forwardsHeader = (header: string): boolean =>
      named.has(header) ||
      (provider.metadataHeaders?.test(header) === true && !CREDENTIAL.test(header) && !checkShortText(header));
    const timeoutMs = entry.timeoutMs ?? provider.timeoutMs;
    return {
      name,
      providerName: entry.provider,
      provider,
      secrets: secretsOf(entry),
      target: checkedTarget(entry),
      timeoutMs,
      rememberMs,
      forwardsHeader,
    };
  });
}
