import { interleave, measured, spread, table } from '../figures.js';
import { wrk } from '../wrk.js';

// With a guard for access, the body would have to be read after it, by an interceptor.
const STYLES = ['hooks', 'guard', 'guard and interceptor', 'guard, interceptor and pipe'];

/** Measures what Nest's guards, interceptors and pipes cost per request, compared with Fastify hooks. */
export async function hooks(stage) {
  const servers = [];
  for (const style of STYLES) servers.push(await stage.startScript('nest-server.ts', style));
  const load = { paths: ['/jobs'], body: '{}', connections: 64, seconds: stage.seconds };
  const contenders = servers.map(
    ({ pid, port }) =>
      () =>
        measured(pid, () => wrk({ ...load, url: `http://127.0.0.1:${port}` })),
  );
  const results = await interleave(stage.rounds, contenders);

  const row = table(
    'Checks that do nothing, in a minimal Nest server',
    'style',
    'CPU, µs/request',
    'more than hooks, µs',
  );
  for (const [index, runs] of results.entries()) {
    const extra = runs.map(({ cpu }, round) => cpu - results[0][round].cpu);
    row(STYLES[index], spread(runs.map(({ cpu }) => cpu)), index > 0 ? spread(extra) : '');
  }
}
