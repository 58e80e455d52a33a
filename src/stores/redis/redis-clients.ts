import { isIP } from 'node:net';
import type { Cluster, Redis } from 'ioredis';
import { backoffMs } from '../../core/lifecycle/waiting.js';
import { wasDemoted } from './redis-errors.js';

const TIMEOUT_MS = 1000;

export type RedisClient = Redis | Cluster;

const retryStrategy = (attempts: number): number => backoffMs(attempts, 50, 1000);

const NO_LATE_COMMANDS = {
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  commandTimeout: TIMEOUT_MS,
  socketTimeout: TIMEOUT_MS,
};

const hostOf = ({ hostname }: URL): string => hostname.replace(/^\[(.*)\]$/, '$1');

/** By default, ioredis treats an upper-case `REDISS://` as unencrypted, and does not send the server name (SNI). */
function tlsFor(url: URL): { servername?: string } | undefined {
  if (url.protocol !== 'rediss:') return undefined;
  return isIP(hostOf(url)) ? {} : { servername: url.hostname };
}

export async function connectToServer(url: URL, keyPrefix: string): Promise<RedisClient> {
  const { Redis } = await import('ioredis');
  return new Redis(url.href, {
    ...NO_LATE_COMMANDS,
    keyPrefix,
    tls: tlsFor(url),
    enableOfflineQueue: false,
    reconnectOnError: wasDemoted,
    retryStrategy,
  });
}

export async function connectToCluster(url: URL, keyPrefix: string): Promise<RedisClient> {
  const { Cluster } = await import('ioredis');
  const [username, password] = [url.username, url.password].map((part) => decodeURIComponent(part) || undefined);
  return new Cluster([{ host: hostOf(url), port: Number(url.port || 6379) }], {
    keyPrefix,
    redisOptions: { ...NO_LATE_COMMANDS, username, password, tls: tlsFor(url) },
    // ioredis connects to a node on its first command. Without the queue, commands would fail during that connect.
    enableOfflineQueue: true,
    // A command whose connection broke may have run, so it is not sent again.
    retryDelayOnFailover: 0,
    retryDelayOnClusterDown: 0,
    slotsRefreshInterval: 2000,
    clusterRetryStrategy: retryStrategy,
  });
}
