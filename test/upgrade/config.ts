import { hash } from 'node:crypto';
import { scratchFile } from '../support/scratch.js';

export const WORKER_KEY = 'a-key-for-the-worker';
export const HOOK_SECRET = `whsec_${btoa('thirty-two bytes of test secret!')}`;

/** Returns settings with a definitions file and a config file that uses every field of format version 1. */
export function everyConfig(hookPort, cron = '0 3 1 1 *') {
  const config = `
keys:
  - name: worker
    sha256: ${hash('sha256', WORKER_KEY)}
    scopes: ['read:queue/*', 'write:queue/*']
    ratePerSecond: 1000
webhooks:
  - name: hook
    queue: hooked
    url: http://127.0.0.1:${hookPort}/
    secret: \${HOOK_SECRET}
    concurrency: 2
    timeoutMs: 5000
    maxAttempts: 3
schedules:
  - name: beat
    cron: '${cron}'
    timezone: Europe/Berlin
    queue: ticks
    message: { body: { price: 1.50 }, headers: { a: b } }
`;
  const queues = [
    { name: 'defined', type: 'classic', durable: true, auto_delete: false, arguments: [] },
    { name: 'odd', type: 'quorum', arguments: { 'x-overflow': 'reject-publish-dlx' } },
  ];
  return {
    HOOK_SECRET,
    CONFIG_FILE: scratchFile('config.yaml', config),
    DEFINITIONS_FILE: scratchFile('definitions.json', JSON.stringify({ queues })),
  };
}
