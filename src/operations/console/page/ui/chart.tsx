import type { VNode } from 'preact';
import { compact } from './format.js';

const HEIGHT = 30;

interface ChartProps {
  kind: 'depth' | 'work';
  unit: string;
  samples: (number | undefined)[];
}

/** Shows the latest value as a number, above a line chart that starts at zero. It shows nothing if that is unknown. */
export function Chart({ kind, unit, samples }: ChartProps): VNode | null {
  const latest = samples.at(-1);
  if (latest === undefined) return null;
  const series = (samples.length > 1 ? samples : [latest, latest]).map((sample) => sample ?? 0);
  const [top, width] = [Math.max(1, ...series), series.length - 1];
  const points = series.map((sample, x) => `${x},${(HEIGHT - (sample / top) * HEIGHT).toFixed(1)}`).join(' ');
  return (
    <figure class={kind}>
      <figcaption>
        <b>{compact(latest)}</b> <span class="note">{unit}</span>
      </figcaption>
      <svg viewBox={`0 -1 ${width} ${HEIGHT + 2}`} preserveAspectRatio="none" aria-hidden="true">
        <polygon points={`0,${HEIGHT} ${points} ${width},${HEIGHT}`} />
        <polyline points={points} />
      </svg>
    </figure>
  );
}
