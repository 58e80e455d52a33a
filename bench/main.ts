// npm run bench -- [report...] [--rounds 5] [--seconds 4] [--minutes 10] [--work PATTERN] [--profile FOLDER]
import { cpus, totalmem } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { ownScratch } from '../test/support/scratch.js';
import { broadcasts } from './reports/broadcast.js';
import { calls } from './reports/calls.js';
import { client } from './reports/client.js';
import { commands } from './reports/commands.js';
import { prices, scaling } from './reports/costs.js';
import { delayBursts } from './reports/delays.js';
import { feeds } from './reports/feeds.js';
import { hooks } from './reports/hooks.js';
import { isolation } from './reports/isolation.js';
import { largeBodies } from './reports/large-bodies.js';
import { latency, lateness } from './reports/latency.js';
import { idleClients, soak } from './reports/memory.js';
import { order } from './reports/order.js';
import { quorum, ratios } from './reports/ratios.js';
import { released } from './reports/released.js';
import { schedules } from './reports/schedules.js';
import { selection } from './reports/selection.js';
import { start } from './reports/start.js';
import { takeover } from './reports/takeover.js';
import { users } from './reports/users.js';
import { workers } from './reports/workers.js';
import { Stage } from './stage.js';

const BY_DEFAULT = {
  ratios,
  isolation,
  workers,
  order,
  client,
  users,
  feeds,
  broadcast: broadcasts,
  delays: delayBursts,
  calls,
  schedules,
};
const REPORTS = {
  ...BY_DEFAULT,
  latency,
  lateness,
  takeover,
  selection,
  quorum,
  scaling,
  prices,
  clients: idleClients,
  bodies: largeBodies,
  soak,
  start,
  commands,
  released,
  hooks,
};

const text = (fallback) => ({ type: 'string', default: fallback });
const options = { rounds: text('5'), seconds: text('4'), minutes: text('10'), work: text(''), profile: text('') };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const named = positionals.includes('all') ? Object.keys(REPORTS) : positionals;
const chosen = named.length > 0 ? named : Object.keys(BY_DEFAULT);
const unknown = chosen.find((name) => !Object.hasOwn(REPORTS, name));
if (unknown) throw new Error(`There is no report "${unknown}". Choose from all, ${Object.keys(REPORTS).join(', ')}.`);

const settings = { work: new RegExp(values.work), profile: values.profile && resolve(values.profile) };
for (const name of ['rounds', 'seconds', 'minutes']) {
  if (!/^[1-9]\d?$/.test(values[name])) throw new Error(`--${name} must be a whole number from 1 to 99`);
  settings[name] = Number(values[name]);
}

console.log(
  `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}, ${settings.rounds} rounds`,
);
const removeScratch = ownScratch();
for (const name of chosen) {
  const stage = Object.assign(new Stage(), settings);
  try {
    await stage.open();
    await REPORTS[name](stage);
  } finally {
    await stage.close();
  }
}
removeScratch();
