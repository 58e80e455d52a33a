/** What publishers were told and what workers got, and whether the two agree. */
export class Ledger {
  /** For each message sent: `confirmed`, `no` or `maybe`. With no answer at all it stays `maybe`. */
  verdicts = [];
  /** For each message: how often it reached a worker for good, as opposed to being handed back on purpose. */
  finished = [];
  seen = new Set();
  /** For each message, the way that it was sent, to say where a loss was. */
  routes = [];
  /** Deliveries that no publisher sent, or that changed on the way. */
  strangers = [];
  confirmed = 0;
  setAside = 0;
  /** What the actors themselves found wrong. */
  found = {
    falseGaps: 0,
    streamRepeats: 0,
    wrongReplies: 0,
    badSignatures: 0,
    leasesEndedByDeploy: 0,
    earlySchedules: 0,
    repeatsWithNewId: 0,
    wrongAnswersUnderLoad: 0,
  };

  constructor(run) {
    this.run = run;
  }

  /** Enters a new message, and returns its body. */
  open() {
    const n = this.verdicts.push('maybe') - 1;
    this.finished[n] = 0;
    return this.bodyOf(n);
  }

  bodyOf = (n) => ({ run: this.run, n, pad: String(n).repeat(8) });

  answer({ n }, { status, published }) {
    if (status === 200) this.confirmed++;
    this.verdicts[n] = status === 200 ? 'confirmed' : (published ?? 'unexplained');
  }

  /** @param handedBack whether the worker is about to nack it, retry it or let its lease run out */
  deliver(body, handedBack = false) {
    const known = this.verdicts[body?.n] !== undefined && JSON.stringify(body) === JSON.stringify(this.bodyOf(body.n));
    if (!known) return void this.strangers.push(body);
    this.seen.add(body.n);
    if (!handedBack) this.finished[body.n]++;
  }

  /** A delayed message that had no route when it came due, as while a classic queue's node is down. It is kept. */
  findSetAside(body) {
    this.setAside++;
    this.deliver(body);
  }

  violate(kind) {
    this.found[kind]++;
  }

  count = (test) => this.verdicts.reduce((sum, verdict, n) => sum + Number(test(verdict, n)), 0);
  lost = () => this.count((verdict, n) => verdict === 'confirmed' && this.finished[n] === 0);

  lostByRoute() {
    const counts = {};
    this.verdicts.forEach((verdict, n) => {
      if (verdict === 'confirmed' && this.finished[n] === 0) counts[this.routes[n]] = (counts[this.routes[n]] ?? 0) + 1;
    });
    return counts;
  }

  report() {
    const violations = {
      lost: this.lost(),
      deliveredAfterNo: this.count((verdict, n) => verdict === 'no' && this.seen.has(n)),
      neverSent: this.strangers.length,
      failedWithoutPublished: this.count((verdict) => verdict === 'unexplained'),
      ...this.found,
    };
    return {
      passed: Object.values(violations).every((count) => count === 0),
      ...violations,
      sent: this.verdicts.length,
      confirmed: this.confirmed,
      no: this.count((verdict) => verdict === 'no'),
      maybe: this.count((verdict) => verdict === 'maybe'),
      maybeDelivered: this.count((verdict, n) => verdict === 'maybe' && this.seen.has(n)),
      setAside: this.setAside,
      duplicates: this.finished.reduce((sum, times) => sum + Math.max(0, times - 1), 0),
    };
  }
}
