import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { MAIN } from '../../test/support/gateway.js';
import { scratchFile } from '../../test/support/scratch.js';
import { range } from '../../test/support/until.js';
import { figure, spread, table } from '../figures.js';
import { bodyOf } from '../stage.js';

const REPORT_MEMORY = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))';

/** Runs Node with these arguments, and discards its standard output. */
async function timed(words, env, input = '/dev/null') {
  const [stdin, started] = [openSync(input), performance.now()];
  const child = spawn(process.execPath, words, { env, stdio: [stdin, 'ignore', 'pipe'] });
  const [[code], stderr] = await Promise.all([once(child, 'close'), text(child.stderr)]);
  closeSync(stdin);
  if (code !== 0) throw new Error(`${words.join(' ')} exited with ${code}: ${stderr}`);
  return { ms: performance.now() - started, stderr };
}

/** Measures how soon a command has finished, and the commands that handle a whole queue. */
export async function commands(stage) {
  const env = { HOPGATE_URL: (await stage.startGateway()).url };
  await stage.withQueues(1, 'classic', async ([queue]) => {
    const row = table('Short commands', 'command', 'ms');
    for (const words of [
      ['-e', '0'],
      [MAIN, '--version'],
      [MAIN, 'publish', `queue/${queue}`, 'hello'],
    ]) {
      const times = [];
      for (const round of range(4 * stage.rounds)) times[round] = (await timed(words, env)).ms;
      row(words[0] === MAIN ? `hopgate ${words[1]}` : 'node -e 0', spread(times));
    }
  });
  const row = table('Whole queues, one run each', 'command', 'queue', 'messages', 'seconds', 'peak memory, MB');
  for (const [type, count] of [
    ['classic', 100_000],
    ['quorum', 100_000],
    ['classic', 400_000],
  ]) {
    const input = scratchFile('input.ndjson', `${JSON.stringify({ body: bodyOf() })}\n`.repeat(count));
    await stage.withQueues(2, type, async ([from, to]) => {
      for (const words of [
        ['load', from],
        ['dump', from],
        ['move', from, to],
      ]) {
        const { ms, stderr } = await timed(['--import', REPORT_MEMORY, MAIN, ...words], env, input);
        row(words[0], type, figure(count), figure(ms / 1000), figure((Number(stderr) * 1024) / 1e6));
      }
      await stage.checkDepth([to], count);
    });
  }
}
