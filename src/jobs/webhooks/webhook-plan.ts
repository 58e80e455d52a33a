import { checkEntryName, type ConfigFile } from '../../core/config/config-file.js';
import { isUrl } from '../../core/config/setting-checks.js';
import { checkCertificates } from '../../core/input/certificates.js';
import { type Check, Field, Int, IntList, OneOf, Text, TextList } from '../../core/input/fields.js';
import { isRecord } from '../../core/input/parse-json.js';
import { checkName, deadQueueOf, refuseReserved } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { MAX_DELAY_MS } from '../../messaging/delay/ladder.js';
import { checkSecret, listSecrets } from './signature.js';

const DEFAULT_ATTEMPTS = 5;
const RESERVED_HEADERS =
  /^(webhook-.*|content-(type|length|encoding)|transfer-encoding|connection|upgrade|expect|trailer)$/i;

/** The errors never include a header's value, because it may be a secret. */
const checkHeaders: Check = (headers) => {
  if (!isRecord(headers)) return 'must be a mapping of names to values';
  for (const [name, value] of Object.entries(headers)) {
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name)) return 'has a name that HTTP does not allow';
    if (RESERVED_HEADERS.test(name)) return `cannot set ${quote(name)}, which the gateway writes`;
    if (typeof value !== 'string') return `needs its value for ${quote(name)} in quotes`;
    if (!/^[\t -~]*$/.test(value)) return `must have one line of ASCII for ${quote(name)}`;
  }
  return undefined;
};

class WebhookEntry {
  @Text(checkEntryName, { required: true }) name!: string;
  @Text(checkName, { required: true }) queue!: string;
  @Text(isUrl('http', 'https'), { required: true }) url!: string;
  @Text(checkSecret) secret?: string;
  @TextList(checkSecret, 1, 10) secrets?: string[];
  @Field({ check: checkHeaders }, { type: Object }) headers?: Record<string, string>;
  @Text(undefined) caFile?: string;
  @OneOf(['delivery', 'body'], { default: 'delivery' }) payload!: 'delivery' | 'body';
  @Int(1, 1000, { default: 10 }) concurrency!: number;
  @Int(1, 600_000, { default: 10_000 }) timeoutMs!: number;
  @Int(1, 1_000_000) maxAttempts?: number;
  @IntList(0, MAX_DELAY_MS, 100) retryDelaysMs?: number[];
}

/** A webhook's config entry, with defaults applied and its CA file loaded. */
export interface WebhookPlan extends Omit<WebhookEntry, 'secret' | 'caFile'> {
  secrets: string[];
  ca?: string;
  maxAttempts: number;
}

export function webhookPlans(file: ConfigFile): WebhookPlan[] {
  return file.entries('webhooks', WebhookEntry, ({ secret, secrets, caFile, ...entry }) => {
    refuseReserved(entry.queue);
    deadQueueOf(entry.queue);
    const all = listSecrets(secret, secrets);
    if (caFile !== undefined && new URL(entry.url).protocol !== 'https:')
      throw Problem.invalid('caFile', 'needs a url that starts with https://');
    const ca = caFile && file.read(`The caFile of the webhook ${entry.name}`, caFile, (text) => text);
    const error = ca === undefined ? undefined : checkCertificates(ca);
    if (error) throw Problem.invalid('caFile', error);
    const maxAttempts = entry.maxAttempts ?? (entry.retryDelaysMs ? entry.retryDelaysMs.length + 1 : DEFAULT_ATTEMPTS);
    return { ...entry, secrets: all, ca, maxAttempts };
  });
}
