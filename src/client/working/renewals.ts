import { HopgateError } from '../error.js';
import type { Job } from './job.js';
import { MAX_RECEIPTS, type Report, type Settlements } from './settlements.js';

const MAX_TICK_MS = 500;

const expired = (): HopgateError =>
  new HopgateError({
    status: 410,
    code: 'lease-lost',
    detail: 'The lease could not be renewed in time, or has reached MAX_LEASE_MS. The message will be delivered again.',
  });

/** Renews the leases of a worker's jobs together, each after a third of its length. */
export class Renewals<Body> {
  private readonly jobs = new Set<Job<Body>>();
  private readonly timer: ReturnType<typeof setInterval>;

  constructor(
    private readonly settlements: Settlements<Body>,
    private readonly leaseMs: number,
    private readonly report: Report<Body>,
  ) {
    this.timer = setInterval(() => this.tick(), Math.min(leaseMs / 6, MAX_TICK_MS));
  }

  add(job: Job<Body>): void {
    this.jobs.add(job);
  }

  delete(job: Job<Body>): void {
    this.jobs.delete(job);
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const now = performance.now();
    for (const job of this.jobs) {
      if (job.state === 'released') this.jobs.delete(job);
      else if (job.endsAt <= now) this.lose(job, expired());
    }
    const due = [...this.jobs].filter(({ renewAt }) => renewAt <= now);
    while (due.length > 0) void this.renew(due.splice(0, MAX_RECEIPTS));
  }

  private async renew(jobs: Job<Body>[]): Promise<void> {
    const { leaseMs } = this;
    for (const job of jobs) job.renewAt = Infinity;
    // A request that hangs is given up in time for one more.
    const results = await this.settlements.once('extend', jobs, { leaseMs }, leaseMs / 3);
    let failure: HopgateError | undefined;
    for (const [index, job] of jobs.entries()) {
      const result = results[index];
      if (!(result instanceof HopgateError)) job.extendTo(result?.leaseExpiresAt ?? '');
      else if (result.code === 'lease-lost') this.lose(job, result);
      else {
        job.renewAt = performance.now() + leaseMs / 12;
        failure = result;
      }
    }
    if (failure) this.report(failure);
  }

  private lose(job: Job<Body>, error: HopgateError): void {
    if (!this.jobs.delete(job) || job.state !== 'running') return;
    job.lose(error);
    this.report(error, job);
  }
}
