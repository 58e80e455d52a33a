import { HopgateError } from '../error.js';
import { backoffMs, pause } from '../timing.js';
import type { Transport } from '../transport.js';
import type { Schemas } from '../types.js';
import type { Job } from './job.js';

export const MAX_RECEIPTS = 1000;

export type Result = Schemas['Settled'] | HopgateError;
export type Report<Body> = (error: unknown, job?: Job<Body>) => void;

export const resultOf = (result: Schemas['SettleResults']['results'][number]): Result =>
  result.status === 200 ? result : new HopgateError(result);

/** Sends the settlements of a worker's jobs. */
export class Settlements<Body> {
  constructor(
    private readonly transport: Transport,
    private readonly path: string,
    private readonly report: Report<Body>,
  ) {}

  /** Returns one result for each job. A failure of the whole request becomes the result of every job. */
  async once(action: string, jobs: Job<Body>[], fields?: object, timeoutMs?: number): Promise<Result[]> {
    const call = { json: { ...fields, receipts: jobs.map(({ delivery }) => delivery.receipt) }, timeoutMs };
    try {
      const { results } = await this.transport.call<Schemas['SettleResults']>('POST', `${this.path}/${action}`, call);
      return results.map(resultOf);
    } catch (error) {
      return jobs.map(() => error as HopgateError);
    }
  }

  /** Repeats a settlement that failed for a passing reason, for as long as its lease lasts. */
  async untilDone(
    action: string,
    jobs: Job<Body>[],
    fields: object,
    onResult: (job: Job<Body>, result: Result) => void,
  ): Promise<void> {
    for (let failures = 0; jobs.length > 0; failures++) {
      const results = await this.once(action, jobs, fields);
      const waitMs = backoffMs(failures);
      let failure: HopgateError | undefined;
      jobs = jobs.filter((job, index) => {
        job.state = 'released';
        const result = results[index] as Result;
        const repeats = result instanceof HopgateError && result.transient && performance.now() + waitMs < job.endsAt;
        if (repeats) failure = result;
        else onResult(job, result);
        return repeats;
      });
      if (!failure) return;
      this.report(failure);
      await pause(waitMs);
    }
  }
}
