import { Bool, Int, OneOf, Text } from '../input/fields.js';
import { checkName } from '../message/names.js';
import { eachOf, isApiKey, isDatabaseUrl, isHost, isOrigin, isStrongSecret, isUrl } from './setting-checks.js';

export const MIB = 1024 * 1024;
export const DEFAULT_BODY_BYTES = 16 * MIB;
const DAY_MS = 86_400_000;

/** Each of these can also be read from a file, which a variable such as `API_KEY_FILE` names. */
export const SECRET_SETTINGS = [
  'AMQP_URL',
  'MANAGEMENT_URL',
  'REDIS_URL',
  'DATABASE_URL',
  'API_KEY',
  'TOKEN_SECRET',
  'JWKS_URL',
];

/** The validated environment variables. docs/reference/settings.md describes each setting. */
export class Settings {
  @Text(eachOf(isUrl('amqp', 'amqps')), { default: 'amqp://localhost' }) AMQP_URL!: string;
  @Text(undefined) AMQP_CA_FILE?: string;
  @Text(undefined) AMQP_CERT_FILE?: string;
  @Text(undefined) AMQP_KEY_FILE?: string;

  @Text(isHost, { default: '127.0.0.1' }) HOST!: string;
  @Int(0, 65_535, { default: 3000 }) PORT!: number;
  @Int(0, 65_535) METRICS_PORT?: number;
  @OneOf(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'], {
    default: 'info',
    fromText: (text) => text.toLowerCase().replace('warning', 'warn'),
  })
  LOG_LEVEL!: string;

  @Text(isUrl('http', 'https')) MANAGEMENT_URL?: string;
  @Text(isUrl('redis', 'rediss')) REDIS_URL?: string;
  @Text(isDatabaseUrl) DATABASE_URL?: string;
  /** The folder of the embedded database that `--local-broker` starts. It is not an environment variable. */
  declare embeddedDatabase?: string;
  @Text(undefined) DEFINITIONS_FILE?: string;
  @Text(undefined) CONFIG_FILE?: string;
  @Text(eachOf(checkName)) WATCH_QUEUES?: string;

  @Text(isApiKey) API_KEY?: string;
  @Text(isStrongSecret) TOKEN_SECRET?: string;
  @Text(isUrl('http', 'https')) JWKS_URL?: string;
  @Text(undefined) JWT_ISSUER?: string;
  @Text(undefined) JWT_AUDIENCE?: string;
  @Text(undefined, { default: 'aud' }) JWT_AUDIENCE_CLAIM!: string;
  @Text(eachOf(() => undefined)) JWT_SCOPE_CLAIM?: string;
  @Text(undefined) JWT_SCOPE_PREFIX?: string;
  @Text(eachOf(() => undefined), { default: 'roles' }) JWT_ROLES_CLAIM!: string;
  @Text(eachOf(isOrigin)) CORS_ORIGINS?: string;
  @Bool({ default: false }) ALLOW_ANONYMOUS!: boolean;

  @Int(1, 256 * MIB, { default: DEFAULT_BODY_BYTES }) MAX_BODY_BYTES!: number;
  @Int(1, 1_000_000, { default: 20_000 }) MAX_IN_FLIGHT!: number;
  @Int(1, 65_536 * MIB, { default: 128 * MIB }) MAX_IN_FLIGHT_BYTES!: number;
  @Int(1, 1_000_000, { default: 20_000 }) MAX_CLIENTS!: number;
  @Int(1, 10_000_000, { default: 100_000 }) MAX_LEASES!: number;
  @Int(1, 65_536 * MIB, { default: 256 * MIB }) MAX_HELD_BYTES!: number;
  @Int(0, 64, { default: 6 }) PUBLISH_CONNECTIONS!: number;

  @Int(1, 600_000, { default: 10_000 }) CONFIRM_TIMEOUT_MS!: number;
  @Int(100, DAY_MS, { default: 1_500_000 }) MAX_LEASE_MS!: number;
  @Int(10, 600_000, { default: 15_000 }) SSE_HEARTBEAT_MS!: number;
  @Int(100, 600_000, { default: 30_000 }) CLIENT_TIMEOUT_MS!: number;
  @Int(0, DAY_MS, { default: 20_000 }) SHUTDOWN_GRACE_MS!: number;
  @Int(0, DAY_MS, { default: 5000 }) SHUTDOWN_HANDOVER_MS!: number;
  @Int(1, 7 * DAY_MS, { default: 600_000 }) IDEMPOTENCY_TTL_MS!: number;

  @Int(1000, 3650 * DAY_MS, { default: 30 * DAY_MS }) SCHEDULE_HISTORY_MS!: number;
  @Int(1, 1_000_000, { default: 1000 }) MAX_RUNS_PER_SCHEDULE!: number;
  @Int(0, 10_000_000, { default: 100_000 }) MAX_FINISHED_SCHEDULES!: number;
}
