// Runs a gateway, closes the application on SIGINT, and prints the gateway's timers that are still active. This script
// never calls process.exit, so the process exits only if nothing keeps it alive.
import { createHook } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { loadSettings } from '../../dist/core/config/load-settings.js';
import { Log } from '../../dist/core/logging/log.js';
import { Gateway } from '../../dist/gateway.js';

const timers = new Map();
createHook({
  init(id, type) {
    if (type !== 'Timeout') return;
    const [, caller] = /\(node:timers[^\n]*\n(?![^\n]*node:timers)([^\n]*)/.exec(new Error().stack) ?? [];
    if (caller?.includes('/dist/') && !caller.includes('node_modules')) timers.set(id, caller.trim());
  },
  destroy: (id) => timers.delete(id),
}).enable();

const gateway = await Gateway.create(loadSettings(process.env), process.env, new Log('info'));
process.once('SIGINT', async () => {
  const before = timers.size;
  await gateway.app.close();
  // The destroy hook runs in a later iteration of the event loop.
  for (let turns = 0; turns < 5; turns++) await setImmediate();
  console.log(JSON.stringify({ msg: 'Closed', before, left: [...timers.values()] }));
});
await gateway.listen();
