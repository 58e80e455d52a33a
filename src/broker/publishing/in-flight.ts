import type { Settings } from '../../core/config/settings.js';
import { Budget, type Sharing } from '../../core/limits/budget.js';
import { Headroom } from '../../core/limits/headroom.js';
import { Problem } from '../../core/problem/problem.js';
import type { Lane } from './lane.js';
import type { Publication } from './publication.js';

export interface Use {
  readonly account: string;
  /** The name of the queue if it is known, and otherwise of the exchange. */
  readonly target: string;
}

/** The budget for messages that are admitted and not yet confirmed, by count and by size. */
export class InFlight {
  readonly messages: Budget;
  readonly bytes: Budget;
  private readonly messageHeadroom: Headroom;
  private readonly byteHeadroom: Headroom;
  private readonly limits: string;

  constructor(
    { MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES }: Settings,
    private readonly sharing: Sharing,
    private readonly busyLanes: ReadonlySet<Lane>,
  ) {
    this.messages = new Budget(MAX_IN_FLIGHT, sharing);
    this.bytes = new Budget(MAX_IN_FLIGHT_BYTES, sharing);
    this.messageHeadroom = new Headroom(MAX_IN_FLIGHT);
    this.byteHeadroom = new Headroom(MAX_IN_FLIGHT_BYTES);
    this.limits = `MAX_IN_FLIGHT (${MAX_IN_FLIGHT}) or MAX_IN_FLIGHT_BYTES (${MAX_IN_FLIGHT_BYTES})`;
  }

  refuseIfTooLarge(count: number, bytes: number): void {
    if (count > this.messages.limit || bytes > this.bytes.limit)
      throw new Problem('too-large', `This request alone is over ${this.limits}. Send less at a time.`);
  }

  /**
   * Throws unless the messages fit in the account's share of the budget.
   * @param lane the lane that the messages will use, if it already exists
   */
  admit({ account, target }: Use, count: number, bytes: number, lane: Lane | undefined): void {
    const lacksCount = (): boolean =>
      !this.messages.admits(account, count) && !this.messageHeadroom.admits(target, count);
    const lacksBytes = (): boolean => !this.bytes.admits(account, bytes) && !this.byteHeadroom.admits(target, bytes);
    if (lacksCount()) this.makeRoom(account, lacksCount, ({ waiting }) => waiting.length, count, lane);
    if (lacksBytes()) this.makeRoom(account, lacksBytes, ({ waitingBytes }) => waitingBytes, bytes, lane);
  }

  add({ account, target }: Use, count: number, bytes: number): void {
    this.messages.add(account, count);
    this.bytes.add(account, bytes);
    this.messageHeadroom.add(target, count);
    this.byteHeadroom.add(target, bytes);
  }

  /**
   * Frees budget for a shorter lane by refusing the newest unsent messages of the longest lanes. This is needed because
   * the headroom does not distinguish the keys of one exchange. A caller displaces only its own messages.
   */
  private makeRoom(
    account: string,
    lacks: () => boolean,
    lengthOf: (lane: Lane) => number,
    amount: number,
    own?: Lane,
  ): void {
    const isOwn = ({ call }: Publication): boolean => !this.sharing.shared || call.sender.account === account;
    const ownLength = (own ? lengthOf(own) : 0) + amount;
    const longer = [...this.busyLanes].filter((lane) => lengthOf(lane) > ownLength);
    for (const lane of longer.sort((a, b) => lengthOf(b) - lengthOf(a))) {
      if (lacks()) lane.refuseWaiting((publication) => isOwn(publication) && lacks());
    }
    if (!lacks()) return;
    const note = this.messages.reserveNote && this.bytes.reserveNote;
    throw new Problem(
      'overloaded',
      `Unconfirmed publishes have reached ${this.limits}.${note} Slow down and try again.`,
    );
  }
}
