import { broadcast, byGateway, byNchan, byWebStomp } from '../broadcasting.js';
import { compare } from '../compare.js';
import { interleave, spread, table } from '../figures.js';

export async function broadcasts(stage) {
  const ways = {
    Hopgate: byGateway(stage, await stage.startGateway()),
    Nchan: byNchan(stage, await stage.startNchan()),
    'Web-STOMP': byWebStomp(stage),
  };
  const publishers = await stage.startBroadcaster();
  const flatOut = (name) => () => broadcast(stage, ways[name], publishers);
  await compare(stage, 'Events parsed by 1,000 clients', [
    ['broadcast', flatOut('Hopgate'), 'Nchan', flatOut('Nchan'), 2],
    ['broadcast', flatOut('Hopgate'), 'Web-STOMP', flatOut('Web-STOMP'), 5],
  ]);
  if (!stage.work.test('fixed rate')) return;
  const row = table('p99 from publish to parsed event, ms', 'messages a second to 1,000 clients', ...Object.keys(ways));
  // Web-STOMP cannot keep up with the second rate, so its latency would only reflect the length of the run.
  for (const [perSecond, contenders] of [
    [5, 3],
    [50, 2],
  ]) {
    const runs = Object.values(ways).map((way) => () => broadcast(stage, way, publishers, perSecond));
    const results = await interleave(stage.rounds, runs.slice(0, contenders));
    row(perSecond, ...runs.map((_, n) => (results[n] ? spread(results[n].map(({ p99 }) => p99)) : '')));
  }
}
