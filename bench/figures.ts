import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** The current time in ms, comparable between processes. */
export const now = () => performance.timeOrigin + performance.now();

export function percentile(values, share) {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))];
}

export const median = (values) => percentile(values, 0.5);
export const latencies = (ms) => ({ p50: percentile(ms, 0.5), p99: percentile(ms, 0.99) });

/** The user and system time of all threads of a process. Linux reports it in hundredths of a second. */
export function cpuMicroseconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

/** Calls `run`, which must return `count` and `seconds`. Adds the rate and the server's CPU time per message. */
export async function measured(pid, run) {
  const before = pid && cpuMicroseconds(pid);
  const result = await run();
  return { ...result, rate: result.count / result.seconds, cpu: pid && (cpuMicroseconds(pid) - before) / result.count };
}

/**
 * Runs each contender once per round, after one warm-up round, and reverses their order every round. Returns a list of
 * results for each contender.
 */
export async function interleave(rounds, contenders) {
  const results = contenders.map(() => []);
  for (let round = 0; round <= rounds; round++) {
    const order = [...contenders.entries()];
    for (const [index, run] of round % 2 ? order.reverse() : order) {
      const result = await run();
      if (round > 0) results[index].push(result);
    }
  }
  return results;
}

/** Calls `send` `count` times at even intervals, without waiting for earlier calls to finish. */
export async function atRate(perSecond, count, send) {
  const [started, sending] = [performance.now(), []];
  for (let n = 0; n < count; n++) {
    const early = started + (n * 1000) / perSecond - performance.now();
    if (early > 0) await sleep(early);
    sending.push(send(n));
  }
  await Promise.all(sending);
}

export const figure = (value) =>
  value === undefined || Number.isNaN(value) ? '' : Number(value.toPrecision(3)).toLocaleString('en');
export const medianOf = (runs, field) =>
  runs[0][field] === undefined ? undefined : median(runs.map((run) => run[field]));

/** Formats the median, with the minimum and maximum in brackets. */
export const spread = (values) =>
  `${figure(median(values))} (${figure(Math.min(...values))}–${figure(Math.max(...values))})`;

/** Starts a Markdown table, and returns the function that prints a row. */
export function table(title, ...headings) {
  const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);
  console.log(`\n${title}\n`);
  row(...headings);
  row(...headings.map(() => '---'));
  return row;
}

/** Formats a threshold for a table. If the threshold is not met, the process exits with code 1 at the end. */
export function against(target, met) {
  if (!met) process.exitCode = 1;
  return `${target}${met ? '' : ' MISSED'}`;
}
