import { scratchFile } from '../../test/support/scratch.js';
import { range, until } from '../../test/support/until.js';
import { against, spread, table } from '../figures.js';

/**
 * Measures the time from losing the replica that fires a schedule until the next tick arrives. A tick is due every
 * second.
 */
export async function takeover(stage) {
  const row = table('From the loss of the firing replica to the next tick', 'the replica is', 'seconds', 'target');
  const { queue } = await stage.channel.assertQueue('ticks');
  const CONFIG_FILE = scratchFile(
    'config.yaml',
    `schedules: [{name: pulse, cron: "* * * * * *", queue: ${queue}, message: {body: 1}}]`,
  );
  const arrivals = [];
  await stage.channel.consume(queue, () => arrivals.push(performance.now()), { noAck: true });
  const tickAfter = (time) => until(() => arrivals.find((at) => at > time));
  let firing = await stage.startGateway({ CONFIG_FILE });
  for (const [fate, signal] of Object.entries({ killed: 'SIGKILL', frozen: 'SIGSTOP' })) {
    const seconds = [];
    for (const round of range(stage.rounds)) {
      const next = await stage.startGateway({ CONFIG_FILE });
      await tickAfter(performance.now() + 500);
      const lostAt = performance.now();
      firing.run.child.kill(signal);
      // A tick that arrives in the first 300 ms is a duplicate of the lost replica's last tick.
      seconds[round] = ((await tickAfter(lostAt + 300)) - lostAt) / 1000;
      await firing.kill();
      firing = next;
    }
    row(fate, spread(seconds), against(5, Math.max(...seconds) <= 5));
  }
}
