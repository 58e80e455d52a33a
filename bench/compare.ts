import { against, figure, interleave, median, medianOf, spread, table } from './figures.js';

export const waitsOf = (runs) =>
  runs[0].p50 === undefined ? '' : `${figure(medianOf(runs, 'p50'))} / ${figure(medianOf(runs, 'p99'))}`;

/** Returns one ratio per round, so that changes in machine speed between rounds cancel out. */
export const ratiosOf = (ours, theirs) => ours.map(({ rate }, round) => rate / theirs[round].rate);

/** Prints a table that compares Hopgate with a baseline on each workload. */
export async function compare(stage, title, pairs) {
  const row = table(
    title,
    'work',
    'Hopgate, msg/s',
    'p50 / p99, ms',
    'CPU, µs/msg',
    'beside',
    'its msg/s',
    'its p50 / p99',
    'ratio',
    'target',
  );
  for (const [work, ours, peer, theirs, target] of pairs.filter(([work]) => stage.work.test(work))) {
    const [a, b] = await interleave(stage.rounds, [ours, theirs]);
    const ratios = ratiosOf(a, b);
    const rates = (runs) => spread(runs.map(({ rate }) => rate));
    row(
      work,
      rates(a),
      waitsOf(a),
      figure(medianOf(a, 'cpu')),
      peer,
      rates(b),
      waitsOf(b),
      spread(ratios),
      target ? against(target, median(ratios) >= target) : '',
    );
  }
}
