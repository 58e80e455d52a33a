import { AmqpConnection } from '@golevelup/nestjs-rabbitmq';
import type { Channel as AmqpChannel, ChannelModel, ConfirmChannel } from 'amqplib';
import { backoffMs, Notifier, within } from '../../core/lifecycle/waiting.js';
import type { Log } from '../../core/logging/log.js';
import { messageOf } from '../../core/problem/problem.js';
import { BrokerRefusal, brokerUnavailable } from '../dialect/broker-errors.js';
import { explainConnectionError, whyRefused } from '../dialect/connect-errors.js';
import { Dialect } from '../dialect/dialect.js';
import { destroySocket, joinWrites, keepPropertiesExact, negotiated } from './amqplib-internals.js';
import { Channel } from './channel.js';
import type { ConnectionOptions } from './connection-options.js';

const CONNECT_TIMEOUT_MS = 3000;
const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 1500;
const CLOSE_TIMEOUT_MS = 1000;
// The fraction of channel numbers that is reserved for channels that are still closing.
const SPARE_CHANNELS = 0.05;

// golevelup's log messages are discarded, because they omit the cause of a failure or can contain the password.
const SILENT = { log: (): void => undefined, warn: (): void => undefined, error: (): void => undefined };

/**
 * One named connection to the broker. golevelup opens it, reconnects it, fails over to the next URL and closes it. The
 * gateway manages the channels itself: see "The RabbitMQ libraries" in docs/reference/architecture.md.
 */
export class ManagedConnection {
  /** The broker's reason, while an alarm blocks this connection. */
  blocked?: string;
  /** The broker's reason for last closing the whole connection, if it gave one. */
  refusal?: BrokerRefusal;
  dialect = new Dialect();
  /** The index of the endpoint that is connected, or that will be tried next. */
  endpoint = 0;
  frameMax = 0;
  notePublish: ReturnType<typeof joinWrites> = () => undefined;
  /** The number of channels that are open or opening. */
  channels = 0;
  channelLimit = 1900;
  private readonly client: AmqpConnection;
  private readonly listeners: (() => void)[] = [];
  private readonly changed = new Notifier();
  private model?: ChannelModel;
  private failures = 0;
  private connectFailed = false;
  private refusalReason?: string;
  private started = false;
  private closed = false;

  constructor(
    private readonly name: string,
    private readonly options: ConnectionOptions,
    private readonly log: Log,
  ) {
    const clientProperties = { connection_name: `hopgate ${name}` };
    const common = { ...options.tls, noDelay: true, timeout: CONNECT_TIMEOUT_MS, clientProperties };
    const uris = options.endpoints.map(({ url, login }) => ({
      url,
      connectionOptions: { ...common, credentials: login },
    }));
    this.client = new AmqpConnection({
      name,
      // golevelup passes these unchanged to its connection manager, which also accepts objects.
      uri: uris as unknown as string[],
      logger: SILENT,
      enableDirectReplyTo: false,
      connectionInitOptions: { wait: false },
      connectionManagerOptions: {
        heartbeatIntervalInSeconds: options.heartbeatSeconds,
      },
    });
  }

  get up(): boolean {
    return this.model !== undefined;
  }

  start(): this {
    if (this.closed) return this;
    this.started = true;
    this.client.init().catch((error: unknown) => this.onFailure(error));
    const manager = this.client.managedConnection;
    // Close golevelup's unused channel. At a channel limit, it would make the broker close every new connection.
    void this.client.managedChannel.close();
    manager.on('connect', ({ connection }: { connection: unknown }) => this.onConnect(connection as ChannelModel));
    manager.on('connectFailed', ({ err }: { err: unknown }) => this.onFailure(err));
    manager.on('disconnect', ({ err }: { err: unknown }) => this.onDisconnect(err));
    return this;
  }

  /** Calls the listener when the connection goes up or down, or is blocked or unblocked. */
  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** Waits until the connection is up. Throws once every URL has failed, or after a timeout. */
  async whenUp(): Promise<void> {
    const { length } = this.options.endpoints;
    const maxFailures = this.failures + length;
    const isDone = (): boolean => this.up || this.closed || (this.failures >= maxFailures && this.connectFailed);
    await this.changed.until(isDone, CONNECT_TIMEOUT_MS * length);
    if (!this.up) throw brokerUnavailable(this.refusalReason);
  }

  openChannel(): Promise<Channel> {
    return this.open((model) => model.createChannel());
  }

  openConfirmChannel(): Promise<Channel<ConfirmChannel>> {
    return this.open((model) => model.createConfirmChannel());
  }

  /** Destroys the socket, which triggers a reconnect. */
  drop(cause: string): void {
    if (this.model) destroySocket(this.model, new Error(cause));
  }

  async close(): Promise<void> {
    this.closed = true;
    this.changed.notify();
    if (!this.started) return;
    // The closing handshake hangs on a blocked or unresponsive connection, and fails on a lost one.
    await within(CLOSE_TIMEOUT_MS, this.client.close()).catch(() => undefined);
    this.drop('The connection was closed');
  }

  /** The caller must get permission from `ChannelQuota` first, unless this connection carries no other work. */
  private async open<Raw extends AmqpChannel>(create: (model: ChannelModel) => Promise<Raw>): Promise<Channel<Raw>> {
    this.channels++;
    try {
      await this.whenUp();
      return await this.create(create);
    } catch (error) {
      this.channels--;
      throw error;
    }
  }

  private async create<Raw extends AmqpChannel>(create: (model: ChannelModel) => Promise<Raw>): Promise<Channel<Raw>> {
    const { model } = this;
    try {
      if (!model) throw brokerUnavailable();
      const channel = new Channel(await create(model), this);
      // The connection can close in the same socket read that delivered open-ok, before the channel has listeners.
      if (!this.up) throw brokerUnavailable();
      channel.raw.once('close', () => this.channels--);
      return channel;
    } catch (error) {
      if (this.refusal?.limit !== undefined) throw this.refusal.toProblem();
      throw this.up ? brokerUnavailable(`No channel could be opened (${messageOf(error)})`) : brokerUnavailable();
    }
  }

  private onConnect(model: ChannelModel): void {
    const { frameMax, channelMax, version } = negotiated(model);
    keepPropertiesExact(model);
    this.notePublish = joinWrites(model);
    model.on('error', (error: Error) => (this.refusal = new BrokerRefusal(error)));
    model.on('blocked', (reason: string) => this.setBlocked(reason));
    model.on('unblocked', () => this.setBlocked(undefined));
    this.model = model;
    this.dialect = new Dialect(version);
    this.frameMax = frameMax;
    this.channelLimit = Math.floor(Math.min(channelMax, 2047) * (1 - SPARE_CHANNELS)) - 1;
    this.refusal = undefined;
    this.failures = 0;
    this.connectFailed = false;
    this.log.debug('Connection to the broker opened', { link: this.name });
    this.announce();
  }

  private onDisconnect(error: unknown): void {
    if (this.model) destroySocket(this.model);
    this.model = undefined;
    this.blocked = undefined;
    this.scheduleRetry();
    // A connection that was opened to find a limit is expected to close when it reaches that limit.
    const expected =
      this.closed || this.options.quiet || (this.refusal?.limit !== undefined && !this.options.essential);
    if (!expected)
      this.log.warn('Connection to the broker lost', { link: this.name, cause: explainConnectionError(error) });
    this.announce();
  }

  private onFailure(failure: unknown): void {
    const error = this.options.endpoints[this.endpoint]?.login.noteFailure(failure);
    this.scheduleRetry();
    if (!this.options.quiet)
      this.log.failure('Cannot connect to the broker', explainConnectionError(error), { link: this.name });
    this.connectFailed = true;
    this.refusalReason = whyRefused(error);
    if (this.refusalReason !== undefined) this.options.onConnectionRefused?.();
    this.changed.notify();
  }

  /**
   * Sets the delay before the next attempt. The manager reads the delay right after it notifies its listeners of a
   * failure, and then tries the next endpoint.
   */
  private scheduleRetry(): void {
    this.endpoint = (this.endpoint + 1) % this.options.endpoints.length;
    const waitMs = backoffMs(this.failures++, FIRST_RETRY_MS, LONGEST_RETRY_MS / this.options.endpoints.length);
    this.client.managedConnection.reconnectTimeInSeconds = waitMs / 1000;
  }

  private setBlocked(reason: string | undefined): void {
    this.blocked = reason;
    if (reason === undefined) this.log.info('The broker has unblocked publishing');
    else this.log.warn('The broker has blocked publishing', { reason });
    this.announce();
  }

  private announce(): void {
    this.changed.notify();
    for (const listener of this.listeners) listener();
  }
}
