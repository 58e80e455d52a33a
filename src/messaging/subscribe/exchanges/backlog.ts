/** The maximum length of a live queue. It fills only while messages arrive faster than this replica reads them. */
export const MAX_WAITING = 500_000;

const FLOOD_MESSAGES = 50_000;
const MIN_FLOOD_SHARE = 0.05;
const QUIET_CHECKS_PER_COUNT = 5;

interface Loaded {
  /** The bytes that the member has received since the last check. */
  load: number;
}

/** Decides, about once a second, whether a shared queue is falling behind and which subscriptions cause that. */
export class Backlog {
  private messages = 0;
  private bytes = 0;
  private wasBehind = false;
  private checks = 1;

  /** A queue that delivers nothing has no backlog, and is counted only now and then to check that it still exists. */
  get needsCount(): boolean {
    return this.messages > 0 || this.checks % QUIET_CHECKS_PER_COUNT === 0;
  }

  note(bytes: number): void {
    this.messages++;
    this.bytes += bytes;
  }

  /**
   * Returns the members that must move to another queue, so that they do not delay the rest. A burst does not count as
   * a flood if it is read within a second or two, or if it reaches all members equally.
   */
  flooded<Member extends Loaded>(ready: number, members: Member[]): Member[] {
    this.checks++;
    const behind = ready > this.messages;
    const lasting = ready > FLOOD_MESSAGES || (behind && this.wasBehind);
    const heaviest = members.reduce((most, { load }) => Math.max(most, load), 0);
    const threshold = Math.max(1, heaviest / 2, this.bytes * MIN_FLOOD_SHARE);
    const flooded = lasting ? members.filter(({ load }) => load >= threshold) : [];
    for (const member of members) member.load = 0;
    [this.messages, this.bytes, this.wasBehind] = [0, 0, behind];
    return flooded.length < members.length ? flooded : [];
  }
}
