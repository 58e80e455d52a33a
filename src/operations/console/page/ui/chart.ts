import { element } from './dom.js';

export const SAMPLES = 60;
const HEIGHT = 30;
const compact = new Intl.NumberFormat(undefined, { notation: 'compact', maximumFractionDigits: 1 });
const shape = (tag: string): SVGElement => document.createElementNS('http://www.w3.org/2000/svg', tag);

/** Shows the latest value as a number, above a line chart of recent values. The chart's scale starts at zero. */
export function chart(className: string, unit: string): { node: HTMLElement; draw(samples: number[]): void } {
  const [svg, area, line, value] = [shape('svg'), shape('polygon'), shape('polyline'), element('b')];
  svg.setAttribute('preserveAspectRatio', 'none');
  svg.setAttribute('aria-hidden', 'true');
  svg.append(area, line);
  return {
    node: element(
      'figure',
      { className },
      element('figcaption', {}, value, element('span', { className: 'note' }, unit)),
      svg,
    ),
    draw(samples): void {
      const series = samples.length > 1 ? samples : [...samples, ...samples];
      const top = Math.max(1, ...series);
      const points = series.map((sample, x) => `${x},${(HEIGHT - (sample / top) * HEIGHT).toFixed(1)}`).join(' ');
      svg.setAttribute('viewBox', `0 -1 ${series.length - 1} ${HEIGHT + 2}`);
      line.setAttribute('points', points);
      area.setAttribute('points', `0,${HEIGHT} ${points} ${series.length - 1},${HEIGHT}`);
      value.textContent = compact.format(series.at(-1) ?? 0);
    },
  };
}
