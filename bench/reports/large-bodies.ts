import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { residentBytes } from '../../test/support/memory.js';
import { installPrograms } from '../../test/support/programs.js';
import { scratchFile } from '../../test/support/scratch.js';
import { range } from '../../test/support/until.js';
import { against, figure, table } from '../figures.js';

const SIZE = 15_000_000;
const fill = (unit, bytes = SIZE) => unit.repeat(Math.floor(bytes / Buffer.byteLength(unit)));
const tiny = (bytes) => `[${fill('{},', bytes)}{}]`;
const thousand = (message) => `{"messages":[${Array(1000).fill(message)}]}`;
const HEADERS = JSON.stringify(Object.fromEntries(range(120).map((n) => [`h${n}`, 'x'.repeat(110)])));

/** The most expensive known input for each part of the code, with the route that it is sent to. */
const SHAPES = {
  'tiny values': () => ['publish', `{"body":${tiny(SIZE)}}`],
  'tiny values in 1,000 messages': () => ['publish/batch', thousand(`{"body":${tiny(SIZE / 1000)}}`)],
  'deep nesting': () => ['publish', `{"body":${fill('[', SIZE / 2)}${fill(']', SIZE / 2)}}`],
  'line breaks': () => ['publish', `{"body":[${fill('1,\n')}1]}`],
  'escaped text': () => ['publish', `{"body":"${fill('é\\n\\"')}"}`],
  base64: () => ['publish', `{"encoding":"base64","body":"${fill('/+/+')}"}`],
  'UTF-16': () => ['publish', Buffer.from(`\ufeff{"body":"${'é'.repeat(SIZE / 2)}"}`, 'utf16le')],
  'control characters': () => ['publish/raw', fill('\x01')],
  '120 headers on 1,000 messages': () => ['publish/batch', thousand(`{"body":1,"headers":${HEADERS}}`)],
};

/**
 * Sends one request to a new gateway with curl. Meanwhile, this process only polls /healthz and records the longest
 * wait.
 */
async function strain(stage, path, file) {
  const gateway = await stage.startGateway();
  const ping = async () => {
    const started = performance.now();
    await (await fetch(`${gateway.url}/healthz`)).arrayBuffer();
    return performance.now() - started;
  };
  for (let warm = 50; warm > 0; warm--) await ping();
  const before = residentBytes(gateway.pid);
  // Resets the kernel's record of the peak resident memory (VmHWM).
  writeFileSync(`/proc/${gateway.pid}/clear_refs`, '5');
  const words = ['-sS', '-o', '/dev/null', '-w', '%{http_code}', '--data-binary', `@${file}`, gateway.url + path];
  let status;
  const request = promisify(execFile)('curl', words).then(({ stdout }) => (status = stdout));
  let longestMs = 0;
  for (; !status; await Promise.race([request, sleep(2)])) longestMs = Math.max(longestMs, await ping());
  if (status !== '200') throw new Error(`${path} answered ${status}`);
  const peak = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${gateway.pid}/status`, 'utf8'))[1]) * 1024;
  await gateway.stop();
  return { longestMs, grownBytes: peak - before };
}

export async function largeBodies(stage) {
  await installPrograms({ curl: 'curl' });
  const columns = ['in: wait, ms', 'memory, × its size', 'out: wait, ms', 'memory, × its size'];
  const row = table('What one 15 MB request costs the others', 'body', ...columns, 'target');
  const pull = scratchFile('pull.json', '{"max":1000,"autoAck":true}');
  for (const [name, make] of Object.entries(SHAPES).filter(([name]) => stage.work.test(name))) {
    const [route, body] = make();
    const costs = await stage.withQueues(1, 'classic', async ([queue]) => [
      await strain(stage, `/v1/queues/${queue}/${route}`, scratchFile('body', body)),
      await strain(stage, `/v1/queues/${queue}/pull`, pull),
    ]);
    const figures = costs.map(({ longestMs, grownBytes }) => [longestMs, grownBytes / Buffer.byteLength(body)]);
    const met = figures.every(([longestMs, times]) => longestMs <= 100 && times <= 5);
    row(name, ...figures.flat().map(figure), against('100 and 5', met));
  }
}
