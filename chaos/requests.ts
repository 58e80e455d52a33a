import { setTimeout as sleep } from 'node:timers/promises';
import { BACK_OFF_MS, LEASE_MS } from './actors.js';

const PAUSE_MS = 20;

/** Requests have their own ledger, in which only a reply counts as a confirm. */
export async function requester({ replicas, ledger, requests, publishing }, random) {
  while (publishing()) {
    const body = requests.open();
    const response = await random
      .pick(replicas)
      .fast('/v1/queues/requests/request', { body, timeoutMs: 2000 })
      .catch(() => undefined);
    if (response) requests.answer(body, { ...response.body, status: response.status });
    if (response?.status === 200 && response.body.body?.answers !== body.n) ledger.violate('wrongReplies');
    await sleep(response?.status === 200 ? PAUSE_MS : BACK_OFF_MS);
  }
}

/** Pulls on one replica and replies through another. */
export async function responder({ replicas, requests, working }, random) {
  while (working()) {
    const call = (action, body) =>
      random
        .pick(replicas)
        .fast(`/v1/queues/requests/${action}`, body)
        .catch(() => undefined);
    const pulled = await call('pull', { max: 10, waitMs: 500, leaseMs: LEASE_MS });
    if (pulled?.status !== 200) await sleep(BACK_OFF_MS);
    for (const { body, receipt } of pulled?.body.messages ?? []) {
      requests.deliver(body);
      await call('reply', { receipt, message: { body: { answers: body.n } } });
    }
  }
}
