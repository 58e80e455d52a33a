import { once } from 'node:events';
import { launch, MAIN } from '../../test/support/gateway.js';
import { residentBytes } from '../../test/support/memory.js';
import { against, interleave, median, spread, table } from '../figures.js';
import { COMMIT, releasedMain } from './released.js';

/** Measures the time from launching the process until it logs that it is listening. */
async function startOnce(stage, main) {
  const started = performance.now();
  const run = launch({ AMQP_URL: stage.broker.url(), PORT: 0 }, { command: [process.execPath, main] });
  while (!run.output.includes('"Listening"')) {
    if (run.code !== undefined) throw new Error(`The gateway ended:\n${run.output}`);
    await Promise.race([once(run.child.stdout, 'data'), run.exited]);
  }
  const result = { ms: performance.now() - started, megabytes: residentBytes(run.child.pid) / 1e6 };
  run.child.kill('SIGKILL');
  await run.exited;
  return result;
}

/** Compares startup with the release at `COMMIT`. No optional feature is configured. */
export async function start(stage) {
  const contenders = [MAIN, releasedMain()].map((main) => () => startOnce(stage, main));
  const [ours, theirs] = await interleave(stage.rounds, contenders);
  const row = table('Starting', 'what', 'Hopgate', COMMIT, 'ratio', 'target');
  for (const [what, field, target] of [
    ['until it listens, ms', 'ms', 0.5],
    ['resident memory then, MB', 'megabytes'],
  ]) {
    const [a, b] = [ours, theirs].map((runs) => runs.map((run) => run[field]));
    const ratios = a.map((value, round) => value / b[round]);
    row(what, spread(a), spread(b), spread(ratios), target ? against(target, median(ratios) <= target) : '');
  }
}
