import { ratiosOf } from '../compare.js';
import { burst } from '../delaying.js';
import { against, interleave, median, spread, table } from '../figures.js';

/** A delay of 3 s uses the short-delay queue. A delay of 9.7 s passes through three levels of the ladder. */
export async function delayBursts(stage) {
  const gateway = await stage.startGateway();
  const row = table(
    '10,000 delayed messages, end to end less the delay',
    ...['delay, ms', 'msg/s', 'undelayed', 'ratio', 'target', 'the latest is late by, ms', 'target'],
  );
  for (const delayMs of [3000, 9700].filter((ms) => stage.work.test(`${ms}`))) {
    const [delayed, plain] = await interleave(stage.rounds, [
      () => burst(stage, gateway, delayMs),
      () => burst(stage, gateway),
    ]);
    const [ratios, latest] = [ratiosOf(delayed, plain), delayed.map((run) => run.latest)];
    const hasTarget = delayMs === 3000;
    row(
      delayMs.toLocaleString('en'),
      ...[delayed, plain].map((runs) => spread(runs.map(({ rate }) => rate))),
      spread(ratios),
      hasTarget ? against(0.25, median(ratios) >= 0.25) : '',
      spread(latest),
      hasTarget ? against('1,000', median(latest) <= 1000) : '',
    );
  }
}
