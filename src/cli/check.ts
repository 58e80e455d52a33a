import { randomUUID } from 'node:crypto';
import { checkLogin, checkPermissions } from '../broker/connections/check-broker.js';
import { connectionOptions } from '../broker/connections/connection-options.js';
import { ManagementApi, unusableAnswer } from '../broker/management-api.js';
import { readEnvironment } from '../core/config/environment.js';
import { loadSettings } from '../core/config/load-settings.js';
import type { Settings } from '../core/config/settings.js';
import { within } from '../core/lifecycle/waiting.js';
import { Log, type LogFields, withoutLogins } from '../core/logging/log.js';
import { messageOf } from '../core/problem/problem.js';
import { Gateway } from '../gateway.js';
import { checkDatabase } from '../stores/database/check-database.js';
import { RedisStore } from '../stores/redis/redis-store.js';
import { Failure } from './failures.js';
import type { Output } from './terminal/output.js';

const TIMEOUT_MS = 15_000;

interface Finding {
  check: string;
  result: 'ok' | 'warning' | 'failed' | 'not set';
  detail: string;
}

/** Keeps the warnings of the startup, instead of writing them to standard output. */
class Warnings extends Log {
  readonly found: Finding[] = [];

  override warn(message: string, fields: LogFields = {}): void {
    const detail = Object.keys(fields).length > 0 ? `${message} ${JSON.stringify(fields)}` : message;
    this.found.push({ check: 'settings', result: 'warning', detail });
  }
}

async function attempt(check: string, run: () => Promise<string>): Promise<Finding> {
  try {
    const detail = await within(TIMEOUT_MS, run());
    return { check, result: detail ? 'ok' : 'failed', detail: detail ?? 'There was no answer in time' };
  } catch (error) {
    return { check, result: 'failed', detail: withoutLogins(messageOf(error)) };
  }
}

async function checkBroker(settings: Settings): Promise<Finding[]> {
  const options = connectionOptions(settings);
  const logins = await Promise.all(
    options.endpoints.map((endpoint) =>
      attempt(`broker ${new URL(endpoint.url).host}`, () => checkLogin(endpoint, options)),
    ),
  );
  const working = options.endpoints[logins.findIndex(({ result }) => result === 'ok')];
  return working ? [...logins, await attempt('permissions', () => checkPermissions(working, options))] : logins;
}

async function checkManagementApi(api: ManagementApi): Promise<string> {
  const page = await api.get<{ items?: unknown }>(`${api.pathOf('exchange')}?page=1&page_size=1&disable_stats=true`);
  if (!Array.isArray(page?.items)) throw unusableAnswer();
  return 'It lists the vhost';
}

async function checkRedis(redis: RedisStore): Promise<string> {
  await redis.onModuleInit();
  // Deleting a key that does not exist changes nothing, and fails on a read-only replica.
  await redis.run((client) => client.del(`check:${randomUUID()}`));
  return 'It accepts writes';
}

async function checkServices({ app }: Gateway, settings: Settings, log: Log): Promise<Finding[]> {
  const optional = (check: string, name: keyof Settings, run: () => Promise<string>): Promise<Finding> =>
    settings[name] === undefined
      ? Promise.resolve({ check, result: 'not set', detail: `${name} is optional` })
      : attempt(check, run);
  const findings = await Promise.all([
    checkBroker(settings),
    optional('management API', 'MANAGEMENT_URL', () => checkManagementApi(app.get(ManagementApi))),
    optional('Redis', 'REDIS_URL', () => checkRedis(app.get(RedisStore))),
    optional('database', 'DATABASE_URL', () => checkDatabase(settings.DATABASE_URL ?? '', log)),
  ]);
  return findings.flat();
}

/** Runs `hopgate check`. The gateway is created, which validates its settings and files, but it is never started. */
export async function check(output: Output): Promise<void> {
  const log = new Warnings('silent');
  const environment = readEnvironment((variable, setting) =>
    log.warn(`.env has ${variable}. Did you mean ${setting}?`),
  );
  const settings = loadSettings(environment);
  const gateway = await Gateway.create(settings, environment, log);
  const valid: Finding = { check: 'settings', result: 'ok', detail: 'The settings and their files are valid' };
  const findings = [valid, ...log.found, ...(await checkServices(gateway, settings, log))];
  await output.records(findings);
  const failed = findings.filter(({ result }) => result === 'failed');
  if (failed.length > 0)
    throw new Failure(
      failed.map(({ check, detail }) => `${check} failed${output.showsTables ? '.' : `: ${detail}`}`).join(' '),
    );
  process.exit(0);
}
