import pLimit from 'p-limit';
import { Notifier, pause, within } from '../../core/lifecycle/waiting.js';
import type { Log } from '../../core/logging/log.js';
import type { Problem } from '../../core/problem/problem.js';
import { reachedLimit } from '../dialect/broker-errors.js';
import type { Channel } from './channel.js';
import type { ManagedConnection } from './managed-connection.js';

/** Channels that consumers and subscribers must leave free, so that publishing and topology calls go on. */
export const RESERVED_CHANNELS = 4;

/** The same for channels that only make publishing faster. They leave room for a consumer too. */
export const RESERVED_BESIDE_OPTIONAL = RESERVED_CHANNELS + 2;

const TRUST_MS = 1000;
const REFUSE_MS = 500;
const PROBE_TIMEOUT_MS = 1000;
const WAIT_FOR_OPENS_MS = 200;
const MAX_AT_ONCE = 64;
// The broker counts channels a moment after they open or close.
const COUNT_LAG_MS = 50;

export interface Opened {
  channels: Channel[];
  /** Set if a limit was reached. The connection is then gone, and the channels with it. */
  refusal?: Problem;
  /** Whether spare channels were given up over that, so that there may be room now. */
  freed?: boolean;
}

/** The last few open one by one, since a burst can slip past the broker's count. */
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

/** The first has left the broker's count by the time that the rest have closed. */
export async function closeChannels([first, ...rest]: Channel[]): Promise<void> {
  await first?.closeAndWait();
  await Promise.all(rest.map((channel) => channel.closeAndWait()));
}

/**
 * The broker announces no limit on a user's channels, and closes the whole connection that passes it. So before a
 * channel opens beside others, a connection with nothing to lose shows that there is room.
 */
export class ChannelQuota {
  private readonly turns = pLimit(1);
  private readonly shortageListeners: (() => unknown)[] = [];
  private readonly opened = new Notifier();
  /** Channels that have been admitted and are not open yet. */
  private opening = 0;
  private room = 0;
  /** False if a burst met the limit, since more channels may have opened than there is room for. */
  private roomIsCertain = true;
  private measuredAt = -Infinity;
  private refusal?: Problem;

  constructor(
    private readonly probeConnection: () => ManagedConnection,
    private readonly log: Log,
  ) {}

  /** Calls back when the limit is reached, for those who keep channels that they could do without. It gives true if any went. */
  onShortage(listener: () => unknown): void {
    this.shortageListeners.push(listener);
  }

  /** Runs `open`, or throws if one more channel would not leave `reserve` free. */
  async admit<T>(reserve: number, open: () => Promise<T>): Promise<T> {
    if (!this.take(reserve)) await this.makeRoom(reserve);
    try {
      return await open();
    } finally {
      this.opening--;
      this.opened.notify();
    }
  }

  private async makeRoom(reserve: number): Promise<void> {
    await this.turns(async () => {
      if (this.take(reserve)) return;
      this.refuseIfKnownShort(reserve);
      const wanted = Math.min(MAX_AT_ONCE, this.turns.pendingCount + 2) + reserve;
      await this.measure(wanted, false);
      if (this.take(reserve)) return;
      await pause(COUNT_LAG_MS);
      // The shortage may have freed some.
      await this.measure(wanted, true);
      if (!this.take(reserve)) throw this.refusal as Problem;
    });
  }

  /** Runs `open` while no other channel may open, since it may take all that there are for a moment. */
  exclusively(reserve: number, open: () => Promise<Opened>): Promise<Opened> {
    return this.turns(async () => {
      this.refuseIfKnownShort(reserve);
      await this.pauseOpening();
      const opened = await open();
      const freed = this.note(opened.refusal ? opened.channels.length : 0, opened.refusal, false);
      if (!freed) return opened;
      await pause(COUNT_LAG_MS);
      this.refusal = undefined;
      return { ...opened, freed };
    });
  }

  private take(reserve: number): boolean {
    if (!this.roomIsCertain || this.room <= reserve || performance.now() - this.measuredAt > TRUST_MS) return false;
    this.room--;
    this.opening++;
    return true;
  }

  /** A measurement takes all the room for a moment, and a channel that opened then would cost its connection. */
  private async pauseOpening(): Promise<void> {
    this.room = 0;
    this.refusal = undefined;
    await this.opened.until(() => this.opening === 0, WAIT_FOR_OPENS_MS);
  }

  /** Each measurement that meets the limit costs a connection, so clients that keep trying must not drive them. */
  private refuseIfKnownShort(reserve: number): void {
    const fresh = performance.now() - this.measuredAt < REFUSE_MS;
    if (fresh && this.refusal && this.room <= reserve) throw this.refusal;
  }

  /** A probe that cannot be made shows no limit, and must not hold up the work. */
  private async measure(wanted: number, oneByOne: boolean): Promise<void> {
    await this.pauseOpening();
    const opened = await within(PROBE_TIMEOUT_MS, this.probe(wanted, oneByOne)).catch(
      this.log.onFailure('The broker could not be probed for a channel limit'),
    );
    this.note(opened?.refusal ? opened.channels.length : wanted, opened?.refusal, oneByOne);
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

  /** Returns whether channels were given up. */
  private note(room: number, refusal: Problem | undefined, oneByOne: boolean): boolean {
    this.room = room;
    this.roomIsCertain = oneByOne || !refusal;
    this.refusal = refusal;
    this.measuredAt = performance.now();
    if (!refusal || room > RESERVED_CHANNELS) return false;
    return this.shortageListeners.map((listener) => listener()).includes(true);
  }
}
