/** The queue fills only while this replica cannot read as fast as the exchange gets messages. */
export const MAX_WAITING = 500_000;

const FLOOD_MESSAGES = 50_000;
const LEAST_FLOOD_SHARE = 0.05;

interface Loaded {
  /** The bytes that it has taken since the last check. */
  load: number;
}

/** Judges, about once a second, whether a queue that subscriptions share is falling behind, and through whom. */
export class Backlog {
  private messages = 0;
  private bytes = 0;
  private wasBehind = false;

  get quiet(): boolean {
    return this.messages === 0;
  }

  note(bytes: number): void {
    this.messages++;
    this.bytes += bytes;
  }

  /**
   * Those that must go, so that the others are not kept waiting. A burst that is read within a second or two is no
   * flood, and neither is one that reaches all alike.
   */
  flooded<Member extends Loaded>(ready: number, members: Member[]): Member[] {
    const behind = ready > this.messages;
    const lasting = ready > FLOOD_MESSAGES || (behind && this.wasBehind);
    const heaviest = members.reduce((most, { load }) => Math.max(most, load), 0);
    const least = Math.max(1, heaviest / 2, this.bytes * LEAST_FLOOD_SHARE);
    const flooded = lasting ? members.filter(({ load }) => load >= least) : [];
    for (const member of members) member.load = 0;
    [this.messages, this.bytes, this.wasBehind] = [0, 0, behind];
    return flooded.length < members.length ? flooded : [];
  }
}
