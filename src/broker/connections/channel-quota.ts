import pLimit from 'p-limit';
import { Notifier, pause, within } from '../../core/lifecycle/waiting.js';
import type { Log } from '../../core/logging/log.js';
import type { Problem } from '../../core/problem/problem.js';
import { reachedLimit } from '../dialect/broker-errors.js';
import type { Channel } from './channel.js';
import type { ManagedConnection } from './managed-connection.js';

/** The number of channels that consumers and subscribers must leave free for publishing and topology calls. */
export const RESERVED_CHANNELS = 4;

/** The number that must stay free when a channel only speeds up publishing. It also leaves channels for a consumer. */
export const RESERVE_FOR_OPTIONAL_CHANNELS = RESERVED_CHANNELS + 2;

const MEASUREMENT_TTL_MS = 1000;
const REFUSAL_TTL_MS = 500;
const PROBE_TIMEOUT_MS = 1000;
const WAIT_FOR_OPENS_MS = 200;
const MAX_AT_ONCE = 64;
// The broker updates its channel count shortly after a channel opens or closes.
const COUNT_LAG_MS = 50;

export interface Opened {
  channels: Channel[];
  /** Set if a limit was reached. The broker has then closed the connection and all these channels. */
  refusal?: Problem;
  /** Whether the limit caused spare channels to be closed, so that another attempt may succeed. */
  freed?: boolean;
}

/** Opens `count` channels. The last few open one at a time, because the broker's count can lag behind a burst. */
export async function openChannels(
  connection: ManagedConnection,
  count: number,
  lastFew = RESERVED_CHANNELS,
): Promise<Opened> {
  const channels: Channel[] = [];
  const open = async (): Promise<unknown> => channels.push(await connection.openChannel());
  try {
    await Promise.all(Array.from({ length: Math.max(0, count - lastFew) }, open));
    while (channels.length < count) await open();
    return { channels };
  } catch (error) {
    if (!reachedLimit(error)) throw error;
    await pause(COUNT_LAG_MS);
    return { channels, refusal: error as Problem };
  }
}

/** Closes one channel before the others, so that the broker has stopped counting it by the time they have closed. */
export async function closeChannels([first, ...rest]: Channel[]): Promise<void> {
  await first?.closeAndWait();
  await Promise.all(rest.map((channel) => channel.closeAndWait()));
}

/**
 * Keeps the gateway within the broker's limit on channels. The broker does not announce that limit, and closes the
 * whole connection that exceeds it. Before a connection in use opens a channel, a probe connection that carries no work
 * therefore measures how many more channels can be opened.
 */
export class ChannelQuota {
  private readonly lock = pLimit(1);
  private readonly shortageListeners: (() => unknown)[] = [];
  private readonly opened = new Notifier();
  /** The number of channels that have been admitted but are not open yet. */
  private opening = 0;
  private available = 0;
  /** False if a burst of opens reached the limit, because the broker may have let more channels open than it allows. */
  private availableIsExact = true;
  private measuredAt = -Infinity;
  private refusal?: Problem;

  constructor(
    private readonly probeConnection: () => ManagedConnection,
    private readonly log: Log,
  ) {}

  /**
   * Calls the listener when the limit is reached, so that it can close channels that it does not need. The listener
   * returns true if it closed any.
   */
  onShortage(listener: () => unknown): void {
    this.shortageListeners.push(listener);
  }

  /** Runs `open`, or throws if one more channel would leave fewer than `reserve` channels free. */
  async admit<T>(reserve: number, open: () => Promise<T>): Promise<T> {
    if (!this.take(reserve)) await this.measureAndTake(reserve);
    try {
      return await open();
    } finally {
      this.opening--;
      this.opened.notify();
    }
  }

  private async measureAndTake(reserve: number): Promise<void> {
    await this.lock(async () => {
      if (this.take(reserve)) return;
      this.throwIfRecentlyRefused(reserve);
      const wanted = Math.min(MAX_AT_ONCE, this.lock.pendingCount + 2) + reserve;
      await this.measure(wanted, false);
      if (this.take(reserve)) return;
      await pause(COUNT_LAG_MS);
      // The shortage listeners may have closed some channels, so measure again.
      await this.measure(wanted, true);
      if (!this.take(reserve)) throw this.refusal as Problem;
    });
  }

  /** Runs `open` while no other channel may open, because `open` may briefly use every available channel. */
  exclusively(reserve: number, open: () => Promise<Opened>): Promise<Opened> {
    return this.lock(async () => {
      this.throwIfRecentlyRefused(reserve);
      await this.pauseOpening();
      const opened = await open();
      const freed = this.record(opened.refusal ? opened.channels.length : 0, opened.refusal, false);
      if (!freed) return opened;
      await pause(COUNT_LAG_MS);
      this.refusal = undefined;
      return { ...opened, freed };
    });
  }

  private take(reserve: number): boolean {
    if (!this.availableIsExact || this.available <= reserve || performance.now() - this.measuredAt > MEASUREMENT_TTL_MS)
      return false;
    this.available--;
    this.opening++;
    return true;
  }

  /**
   * Stops admitting channels, and waits for those that are opening. A measurement can briefly use every available
   * channel, so the broker would close any other connection that opened one at that time.
   */
  private async pauseOpening(): Promise<void> {
    this.available = 0;
    this.refusal = undefined;
    await this.opened.until(() => this.opening === 0, WAIT_FOR_OPENS_MS);
  }

  /**
   * Repeats a recent refusal without measuring again. Each measurement that reaches the limit loses a connection, so
   * clients that retry must not trigger one every time.
   */
  private throwIfRecentlyRefused(reserve: number): void {
    const fresh = performance.now() - this.measuredAt < REFUSAL_TTL_MS;
    if (fresh && this.refusal && this.available <= reserve) throw this.refusal;
  }

  /** Measures the available channels. If the probe fails, no limit is assumed, so that work is not blocked. */
  private async measure(wanted: number, oneByOne: boolean): Promise<void> {
    await this.pauseOpening();
    const opened = await within(PROBE_TIMEOUT_MS, this.probe(wanted, oneByOne)).catch(
      this.log.onFailure('The broker could not be probed for a channel limit'),
    );
    this.record(opened?.refusal ? opened.channels.length : wanted, opened?.refusal, oneByOne);
  }

  private async probe(wanted: number, oneByOne: boolean): Promise<Opened> {
    const connection = this.probeConnection();
    await connection.whenUp();
    const opened = await openChannels(
      connection,
      Math.min(wanted, connection.channelLimit),
      oneByOne ? wanted : undefined,
    );
    await closeChannels(opened.channels);
    return opened;
  }

  /** Records a measurement and reports any shortage to the listeners. Returns whether they closed any channels. */
  private record(available: number, refusal: Problem | undefined, oneByOne: boolean): boolean {
    this.available = available;
    this.availableIsExact = oneByOne || !refusal;
    this.refusal = refusal;
    this.measuredAt = performance.now();
    if (!refusal || available > RESERVED_CHANNELS) return false;
    return this.shortageListeners.map((listener) => listener()).includes(true);
  }
}
