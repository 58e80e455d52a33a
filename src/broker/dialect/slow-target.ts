import { Problem } from '../../core/problem/problem.js';

/** The cause of a refusal that concerns one queue or exchange. Requests to other targets are not affected. */
export class SlowTarget {
  /**
   * @param exchange the exchange's name as callers write it
   * @param queue the queue's name, or an empty string if the exchange decides which queues a message reaches
   * @param since when the target was found to be slow, on the `performance.now()` clock
   */
  constructor(
    readonly exchange: string,
    readonly queue: string,
    readonly since = performance.now(),
  ) {}
}

export function slowTargetOf(error: unknown): SlowTarget | undefined {
  return error instanceof Problem && error.cause instanceof SlowTarget ? error.cause : undefined;
}
