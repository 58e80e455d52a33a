import type { Control } from '../../broker/control.js';
import type { QueueState } from '../../broker/declarations.js';
import { pause } from '../../core/lifecycle/waiting.js';

const POLL_INTERVAL_MS = 20;

/**
 * Returns the state of a delay queue that has no permanent consumer, once no replica holds any of its messages. A
 * quorum queue counts a client that holds a message as a consumer. The wait has a deadline, because a frozen or
 * disconnected replica can remain in that count.
 */
export async function stateWhenUnheld(control: Control, queue: string, deadline: number): Promise<QueueState> {
  for (;;) {
    const state = await control.inspectQueue(queue);
    if (state.consumers === 0 || performance.now() >= deadline) return state;
    await pause(POLL_INTERVAL_MS);
  }
}
