import { Injectable, type OnApplicationBootstrap, type OnApplicationShutdown } from '@nestjs/common';
import { Settings } from '../config/settings.js';
import { backoffMs, Bell, pause } from '../lifecycle/waiting.js';
import { Log } from '../logging/log.js';
import { Problem } from '../problem/problem.js';
import { brokerUnavailable } from './broker-errors.js';
import type { Channel } from './channel.js';
import { linkOptions, type LinkOptions } from './link-options.js';
import { Link } from './link.js';

const MAX_LINKS_PER_POOL = 64;

/**
 * Connections are kept apart by what can go wrong on them. An alarm blocks only one that publishes, and some calls
 * make the broker close a whole connection.
 *
 * - `consume`: deliveries under leases
 * - `get`: basic.get, which is fatal on a stream
 * - `live`: broadcasts, whose volume must not hold up leases
 * - `stream`: stream readers
 * - `schedule`: the election, with a short heartbeat so that a silent replica is soon replaced
 * - `topology`: callers' declarations and deletions
 */
export type Pool = 'consume' | 'get' | 'live' | 'stream' | 'schedule' | 'topology';

/** This replica's connections to the broker, and whether they are ready for work. */
@Injectable()
export class Broker implements OnApplicationBootstrap, OnApplicationShutdown {
  readonly publishing: Link;
  /** For calls that can at worst close their own channel. */
  readonly control: Link;
  /** Connected, with every `prepareWith` task done. */
  ready = false;
  reconnects = -1;
  private readonly options: LinkOptions;
  private readonly essential: Link[];
  private readonly pools = new Map<Pool, Link[]>();
  private readonly preparations: (() => Promise<void>)[] = [];
  private readonly changed = new Bell();
  private connected = false;
  /** Goes up whenever preparations that are under way become worthless. */
  private generation = 0;
  private closed = false;

  constructor(
    settings: Settings,
    private readonly log: Log,
  ) {
    this.options = linkOptions(settings);
    this.publishing = new Link('publish', this.options, log);
    this.control = new Link('control', this.options, log);
    const consuming = new Link('consume', this.options, log);
    this.pools.set('consume', [consuming]);
    this.essential = [this.publishing, this.control, consuming];
  }

  onApplicationBootstrap(): void {
    for (const link of this.essential) link.start().onChange(() => this.onLinkChange());
    void this.keepPrepared();
  }

  async onApplicationShutdown(): Promise<void> {
    this.closed = true;
    this.ready = false;
    await Promise.all([this.publishing, this.control, ...[...this.pools.values()].flat()].map((link) => link.close()));
  }

  /** Runs a task after every connect, before the replica counts as ready. If it throws, all tasks run again. */
  prepareWith(task: () => Promise<void>): void {
    this.preparations.push(task);
  }

  /** Runs the tasks again, because something that one of them set up is gone. */
  prepareAgain(): void {
    this.ready = false;
    this.generation++;
    this.changed.ring();
  }

  requireConnected(): void {
    if (!this.connected) throw brokerUnavailable();
  }

  requireReady(): void {
    if (!this.ready) throw brokerUnavailable();
  }

  async whenReady(signal: AbortSignal): Promise<void> {
    await this.changed.until(() => this.ready, undefined, signal);
  }

  /** A connection of the pool with room for a channel. The pool grows, since a connection has 2,047 at most. */
  link(pool: Pool): Link {
    this.requireConnected();
    const links = this.pools.get(pool) ?? [];
    const roomy = links.find((link) => link.channels < link.channelLimit);
    if (roomy) return roomy;
    if (links.length >= MAX_LINKS_PER_POOL) {
      throw new Problem('overloaded', 'This replica has no broker channels left. Try again, or add replicas.');
    }
    const options = pool === 'schedule' ? { ...this.options, heartbeatSeconds: 1 } : this.options;
    const added = new Link(links.length ? `${pool} ${links.length + 1}` : pool, options, this.log).start();
    this.pools.set(pool, [...links, added]);
    return added;
  }

  async openChannel(pool: Pool): Promise<Channel> {
    return this.link(pool).openChannel();
  }

  private onLinkChange(): void {
    const connected = this.essential.every((link) => link.up);
    if (connected === this.connected) return;
    this.connected = connected;
    if (connected) this.reconnects++;
    this.prepareAgain();
  }

  private async keepPrepared(): Promise<void> {
    for (let failures = 0; ;) {
      await this.changed.until(() => this.connected && !this.ready && !this.closed);
      const { generation } = this;
      try {
        for (const task of this.preparations) await task();
        if (generation !== this.generation) continue;
        failures = 0;
        this.ready = true;
        this.log.info('Connected to the broker');
        this.changed.ring();
      } catch (error) {
        if (this.connected) this.log.warn('Not ready yet', { cause: Problem.from(error).message });
        await pause(backoffMs(failures++, 50, 1000));
      }
    }
  }
}
