import { setTimeout as sleep } from 'node:timers/promises';
import { BACK_OFF_MS } from './actors.js';

const PAUSE_MS = 10;

/**
 * Saves one-off schedules that are due within a second, and cancels some of them at about their due time. Schedules
 * have their own ledger, in which a save counts as a confirm and `cancelled: true` counts as a "no".
 */
export async function planner({ replicas, scheduled, publishing }, random) {
  const cancels = [];
  const call = (method, name, body) =>
    random
      .pick(replicas)
      .fast(`/v1/schedules/${name}`, body, undefined, method)
      .catch(() => undefined);
  while (publishing()) {
    const [body, inMs] = [scheduled.open(), random.between(0, 1000)];
    const name = `chaos-${body.n}`;
    const saved = await call('PUT', name, {
      at: new Date(Date.now() + inMs).toISOString(),
      queue: 'scheduled',
      message: { body },
    });
    if (saved?.status === 200) scheduled.answer(body, saved);
    if (saved?.status === 200 && random.chance(0.4)) {
      const cancel = async () => {
        const answer = await call('DELETE', name);
        // A cancel that returned no 200 may still have succeeded.
        if (answer?.status !== 200) scheduled.answer(body, { published: 'maybe' });
        else if (answer.body.cancelled) scheduled.answer(body, { published: 'no' });
      };
      cancels.push(sleep(Math.max(0, inMs + random.between(-30, 30))).then(cancel));
    }
    await sleep(saved?.status === 200 ? PAUSE_MS : BACK_OFF_MS);
  }
  await Promise.all(cancels);
}

export async function scheduledWorker({ replicas, ledger, scheduled, working }, random) {
  const ids = new Map();
  for (let ack = []; working();) {
    const pulled = await random
      .pick(replicas)
      .fast('/v1/queues/scheduled/pull', { ack, max: 100, waitMs: 500, leaseMs: 3000 })
      .catch(() => undefined);
    if (pulled?.status !== 200) await sleep(BACK_OFF_MS);
    ack = (pulled?.body.messages ?? []).map(({ body, messageId, receipt }) => {
      scheduled.deliver(body);
      if (Date.now() < Date.parse(messageId.split('@')[1])) ledger.violate('earlySchedules');
      if ((ids.get(body.n) ?? messageId) !== messageId) ledger.violate('repeatsWithNewId');
      ids.set(body.n, messageId);
      return receipt;
    });
  }
}
