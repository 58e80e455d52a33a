/**
 * A queue that serves groups round-robin, so that a large group cannot starve the others. Each group is served in FIFO
 * order.
 */
export class FairQueue<Member> {
  /** The groups, in the order in which they will be served. No group is empty. */
  private readonly groups = new Map<string, Set<Member>>();
  private readonly groupOf = new Map<Member, string>();

  get size(): number {
    return this.groupOf.size;
  }

  /** A member that is already in the queue keeps its position. */
  add(member: Member, group: string): void {
    if (this.groupOf.has(member)) return;
    this.groupOf.set(member, group);
    this.groups.set(group, (this.groups.get(group) ?? new Set<Member>()).add(member));
  }

  delete(member: Member): void {
    const group = this.groupOf.get(member);
    if (group === undefined) return;
    this.groupOf.delete(member);
    const members = this.groups.get(group);
    members?.delete(member);
    if (members?.size === 0) this.groups.delete(group);
  }

  /** Removes and returns the first member of the next group, and moves that group to the back. */
  shift(): Member | undefined {
    for (const [group, members] of this.groups) {
      const [member] = members;
      this.groups.delete(group);
      this.groups.set(group, members);
      this.delete(member as Member);
      return member;
    }
    return undefined;
  }

  [Symbol.iterator](): Iterator<Member> {
    return this.groupOf.keys();
  }
}
