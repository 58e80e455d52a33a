import type { Control } from '../../broker/control.js';
import type { QueueState } from '../../broker/declarations.js';
import { pause } from '../../core/lifecycle/waiting.js';

const ASK_AGAIN_MS = 20;

/**
 * The state of a delay queue that has no consumer of its own, once no replica is looking into it. A quorum queue counts
 * whoever holds a message as a consumer. One that is frozen or cut off can stay counted, hence the deadline.
 */
export async function stateWhenUnheld(control: Control, queue: string, deadline: number): Promise<QueueState> {
  for (;;) {
    const state = await control.inspectQueue(queue);
    if (state.consumers === 0 || performance.now() >= deadline) return state;
    await pause(ASK_AGAIN_MS);
  }
}
