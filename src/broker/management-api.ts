import { Injectable } from '@nestjs/common';
import { splitList } from '../core/config/setting-checks.js';
import { Settings } from '../core/config/settings.js';
import { isTlsFailure } from '../core/input/certificates.js';
import { isRecord } from '../core/input/parse-json.js';
import { Log } from '../core/logging/log.js';
import type { Table } from '../core/message/amqp-message.js';
import type { Target, TargetKind } from '../core/message/names.js';
import { Problem } from '../core/problem/problem.js';
import { Broker } from './broker.js';
import { vhostOf } from './connections/connection-options.js';
import { loginIn } from './connections/login.js';

const TIMEOUT_MS = 10_000;
const OPTIONAL_TIMEOUT_MS = 2000;
const FLAGS_TTL_MS = 10_000;
const BACKOFF_AFTER_FAILURE_MS = 10_000;

export interface QueueSettings {
  type: string;
  autoDelete: boolean;
  arguments: Table;
  /** The settings that policies apply to the queue. Undefined for the first few seconds after the queue is created. */
  policy?: Table;
}

export interface Binding {
  source: string;
  destination: Target;
  routingKey: string;
  arguments: Table;
}

interface BindingRow {
  source: string;
  destination: string;
  destination_type: TargetKind;
  routing_key: string;
  arguments: unknown;
}

interface FlagRow {
  name: string;
  state: string;
}

interface QueueRow {
  type: string;
  auto_delete: boolean;
  arguments: Table;
  effective_policy_definition?: unknown;
}

/** A URL treats the names "." and ".." as relative path segments, so they cannot be requested. */
export const fitsInPath = (name: string): boolean => !/^\.\.?$/.test(name);

/** Some RabbitMQ releases encode an empty table as []. */
const asTable = (value: unknown): Table => (isRecord(value) ? value : {});

function unavailable(cause: string, status?: number): Problem {
  return new Problem(
    'broker-unavailable',
    `The management API ${cause}. Check MANAGEMENT_URL, and that its user has the management tag.`,
    { cause: status },
  );
}

export function unusableAnswer(): Problem {
  return unavailable('did not return a usable response');
}

/** Names the cause of a failed request. Only error codes are used, because an error's text can contain the URL. */
function whyFailed(error: unknown): Problem {
  const { name, cause } = error as Error;
  if (name === 'TimeoutError') return unavailable('did not respond in time');
  const { code, message } = (cause ?? {}) as NodeJS.ErrnoException;
  if (message === 'unexpected redirect') return unavailable('returned a redirect');
  if (code === undefined) return unusableAnswer();
  if (!isTlsFailure(code)) return unavailable(`cannot be reached (${code})`);
  return new Problem(
    'broker-unavailable',
    `The TLS handshake with the management API failed (${code}). Check the scheme, host and port in MANAGEMENT_URL. ` +
      'For a private CA, set NODE_EXTRA_CA_CERTS to its certificate file.',
  );
}

/** A client for RabbitMQ's management API, which provides information that AMQP does not. */
@Injectable()
export class ManagementApi {
  private backoffUntil = 0;
  private flags?: { rows: Promise<FlagRow[] | undefined>; requestedAt: number };

  constructor(
    private readonly settings: Settings,
    private readonly broker: Broker,
    private readonly log: Log,
  ) {}

  get configured(): boolean {
    return this.settings.MANAGEMENT_URL !== undefined;
  }

  /** Whether the API is configured and usable. It is false for a short time after the API has failed to respond. */
  get answering(): boolean {
    return this.configured && performance.now() >= this.backoffUntil;
  }

  requireConfigured(): void {
    if (this.configured) return;
    const detail = "Listing needs RabbitMQ's management API. Set MANAGEMENT_URL, such as http://localhost:15672.";
    throw new Problem('not-configured', detail);
  }

  /** Returns the API path of the vhost's queues, exchanges or bindings. */
  pathOf(kind: TargetKind | 'binding'): string {
    return `${kind}s/${encodeURIComponent(vhostOf(this.settings))}`;
  }

  /** Returns undefined if the requested page is past the last one. */
  async get<T>(path: string, timeoutMs = TIMEOUT_MS): Promise<T | undefined> {
    this.requireConfigured();
    const { MANAGEMENT_URL = '', AMQP_URL } = this.settings;
    const base = new URL(MANAGEMENT_URL);
    const login = loginIn(base.username ? base : new URL(splitList(AMQP_URL)[0] ?? '')).join(':');
    const url = `${base.origin}${base.pathname.replace(/(\/api)?\/?$/, '')}/api/${path}`;
    try {
      const headers = { authorization: `Basic ${Buffer.from(login).toString('base64')}` };
      const signal = AbortSignal.timeout(timeoutMs);
      const response = await fetch(url, { headers, redirect: 'error', signal });
      const text = await response.text();
      if (response.status === 400 && text.includes('page_out_of_range')) return undefined;
      if (!response.ok) throw unavailable(`returned ${response.status}`, response.status);
      return JSON.parse(text) as T;
    } catch (error) {
      throw error instanceof Problem ? error : whyFailed(error);
    }
  }

  /** Like `get`, but returns undefined if the API reports that the object does not exist. */
  async find<T>(path: string): Promise<T | undefined> {
    try {
      return await this.get<T>(path);
    } catch (error) {
      if (Problem.from(error).cause === 404) return undefined;
      throw error;
    }
  }

  /** Returns the bindings that have the target as their source, or as their destination. */
  async bindings({ kind, name }: Target, end: 'source' | 'destination'): Promise<Binding[]> {
    const path = fitsInPath(name)
      ? `${this.pathOf(kind)}/${encodeURIComponent(name)}/bindings${kind === 'queue' ? '' : `/${end}`}`
      : this.pathOf('binding');
    const rows = await this.get<BindingRow[]>(path);
    if (!Array.isArray(rows)) throw unusableAnswer();
    return rows
      .filter((row) => row[end] === name && (end === 'source' || row.destination_type === kind))
      .map((row) => ({
        source: row.source,
        destination: { kind: row.destination_type, name: row.destination },
        routingKey: row.routing_key,
        arguments: asTable(row.arguments),
      }));
  }

  /** Returns undefined if the API cannot provide the policy's definition. */
  async policy(name: string): Promise<Table | undefined> {
    const path = `policies/${encodeURIComponent(vhostOf(this.settings))}`;
    return (await this.tryGetNamed<{ definition?: Table }>(path, name, ''))?.definition;
  }

  /** Returns undefined if the API cannot provide the queue's settings. */
  async queue(name: string): Promise<QueueSettings | undefined> {
    const columns = 'type,auto_delete,arguments,effective_policy_definition';
    const query = `columns=${columns}&disable_stats=${this.broker.dialect.showsPolicyAtOnce}`;
    const row = await this.tryGetNamed<QueueRow>(this.pathOf('queue'), name, `?${query}`);
    if (!row?.type) return undefined;
    const { type, auto_delete: autoDelete, effective_policy_definition: policy } = row;
    return { type, autoDelete, arguments: asTable(row.arguments), policy: policy ? asTable(policy) : undefined };
  }

  /**
   * Returns undefined if the API cannot provide the answer. This searches the list of queues instead of requesting the
   * queue, because a 404 could also mean that MANAGEMENT_URL is wrong.
   */
  async hasQueue(name: string): Promise<boolean | undefined> {
    const query = `?page=1&page_size=500&name=${encodeURIComponent(name)}&columns=name&disable_stats=true`;
    const page = await this.tryGet<{ items?: { name: string }[] }>(this.pathOf('queue') + query);
    return Array.isArray(page?.items) ? page.items.some((item) => item.name === name) : undefined;
  }

  /** Returns undefined if the API cannot provide the type. */
  async exchangeType(name: string): Promise<string | undefined> {
    return (
      await this.tryGetNamed<{ type?: string }>(this.pathOf('exchange'), name, '?columns=type&disable_stats=true')
    )?.type;
  }

  /** Returns undefined if the API cannot provide the type, for example when the vhost uses the node's default. */
  async defaultQueueType(): Promise<string | undefined> {
    const rows = await this.tryGet<{ name: string; default_queue_type?: string }[]>(
      'vhosts?columns=name,default_queue_type&disable_stats=true',
    );
    const row = Array.isArray(rows) ? rows.find(({ name }) => name === vhostOf(this.settings)) : undefined;
    if (row && !this.broker.dialect.hasDefaultQueueTypes) return 'classic';
    return row?.default_queue_type === 'undefined' ? undefined : row?.default_queue_type;
  }

  /** Returns undefined if the API cannot provide the flags. It shows them only to administrators. */
  async hasFeatureFlag(flag: string): Promise<boolean | undefined> {
    const now = performance.now();
    if (!this.flags || now - this.flags.requestedAt > FLAGS_TTL_MS)
      this.flags = { rows: this.tryGet<FlagRow[]>('feature-flags'), requestedAt: now };
    const rows = await this.flags.rows;
    return Array.isArray(rows) ? rows.some(({ name, state }) => name === flag && state === 'enabled') : undefined;
  }

  private async tryGetNamed<T>(path: string, name: string, query: string): Promise<T | undefined> {
    return fitsInPath(name) ? this.tryGet<T>(`${path}/${encodeURIComponent(name)}${query}`) : undefined;
  }

  /**
   * Requests optional information, and returns undefined on failure. If the API does not respond, further optional
   * requests are skipped for a short time.
   */
  private async tryGet<T>(path: string): Promise<T | undefined> {
    if (!this.answering) return undefined;
    try {
      return await this.get<T>(path, OPTIONAL_TIMEOUT_MS);
    } catch (error) {
      const status = Problem.from(error).cause;
      if (status === undefined) this.backoffUntil = performance.now() + BACKOFF_AFTER_FAILURE_MS;
      // Two failures are expected and not logged: a name does not exist, or the user may not read the feature flags.
      if (status !== 404 && path !== 'feature-flags') this.log.failure('A request to the management API failed', error);
      return undefined;
    }
  }
}
