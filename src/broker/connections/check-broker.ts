import { type ChannelModel, connect, type ConfirmChannel } from 'amqplib';
import { randomUUID } from 'node:crypto';
import { RESERVED_PREFIX } from '../../core/message/names.js';
import { explainConnectionError } from '../dialect/connect-errors.js';
import { negotiated } from './amqplib-internals.js';
import type { ConnectionOptions } from './connection-options.js';

const CONNECT_TIMEOUT_MS = 5000;
const ACCESS_REFUSED = 403;
const NOT_FOUND = 404;
const ignore = (): void => undefined;

type Endpoint = ConnectionOptions['endpoints'][number];

async function withConnection<T>(
  { url, login }: Endpoint,
  { tls }: ConnectionOptions,
  use: (model: ChannelModel) => Promise<T> | T,
): Promise<T> {
  const clientProperties = { connection_name: 'hopgate check' };
  const open = (): Promise<ChannelModel> =>
    connect(url, { ...tls, credentials: login, timeout: CONNECT_TIMEOUT_MS, clientProperties });
  const { mechanism } = login;
  const model = await open()
    .catch((error: unknown) => {
      const reported = login.noteFailure(error);
      return login.mechanism === mechanism
        ? Promise.reject(reported as Error)
        : open().catch(() => Promise.reject(reported as Error));
    })
    .catch((error: unknown) => Promise.reject(new Error(explainConnectionError(error))));
  try {
    return await use(model.on('error', ignore));
  } finally {
    await Promise.race([model.close().catch(ignore), new Promise((resolve) => setTimeout(resolve, 1000))]);
  }
}

/** Logs in at one of the URLs. Returns a description of the broker. */
export function checkLogin(endpoint: Endpoint, options: ConnectionOptions): Promise<string> {
  return withConnection(endpoint, options, (model) => `RabbitMQ ${negotiated(model).version}`);
}

/** Returns false if the broker refuses the call. A refusal closes the channel, so each call has its own. */
async function isAllowed(model: ChannelModel, call: (channel: ConfirmChannel) => Promise<unknown>): Promise<boolean> {
  const channel = await model.createConfirmChannel();
  let refusal: { code?: number } | undefined;
  channel.on('error', (error: { code?: number }) => (refusal = error));
  try {
    await call(channel);
    return true;
  } catch (error) {
    // The broker checks the permission before it looks for the object.
    if (refusal?.code === ACCESS_REFUSED || refusal?.code === NOT_FOUND) return refusal.code === NOT_FOUND;
    throw error;
  }
}

/**
 * Tries the permissions that the gateway needs for its own queues. Each call names a queue that does not exist, so it
 * changes nothing.
 */
export function checkPermissions(endpoint: Endpoint, options: ConnectionOptions): Promise<string> {
  const name = `${RESERVED_PREFIX}check.${randomUUID()}`;
  const calls: Record<string, (channel: ConfirmChannel) => Promise<unknown>> = {
    'configure on ^hopgate\\.': (channel) => channel.deleteQueue(name),
    'read on ^hopgate\\.': (channel) => channel.purgeQueue(name),
    'write on ^hopgate\\.': (channel) => publish(channel, name),
    'write on amq.default': (channel) => publish(channel, ''),
  };
  const publish = (channel: ConfirmChannel, exchange: string): Promise<void> => {
    channel.publish(exchange, name, Buffer.alloc(0));
    return channel.waitForConfirms();
  };
  const tryAll = async (model: ChannelModel): Promise<string> => {
    const missing: string[] = [];
    for (const [permission, call] of Object.entries(calls))
      if (!(await isAllowed(model, call))) missing.push(permission);
    if (missing.length === 0) return "The user may use the gateway's own queues";
    throw new Error(`The user lacks ${missing.join(', ')}. Grant that with rabbitmqctl set_permissions`);
  };
  return withConnection(endpoint, options, (model) => {
    const blocked = new Promise<never>((_, reject) =>
      model.once('blocked', (reason: string) =>
        reject(new Error(`The broker blocks publishers (${reason}). Clear its alarm`)),
      ),
    );
    return Promise.race([tryAll(model), blocked]);
  });
}
