import { byId } from './dom.js';

export interface Place {
  view: 'overview' | 'queue' | 'schedules';
  /** Of the queue, or of the schedule that is open. */
  name?: string;
}

const TITLES = { overview: 'Overview', queue: 'Queue', schedules: 'Schedules' };
const listeners: ((place: Place) => void)[] = [];

/** In the fragment, so that an address works behind any path prefix. */
export const addressOf = (kind: 'queues' | 'schedules', name: string): string =>
  `#/${kind}/${encodeURIComponent(name)}`;

export function here(): Place {
  const [, kind, encoded] = /^#\/(queues|schedules)(?:\/(.+))?$/.exec(location.hash) ?? [];
  try {
    const name = encoded && decodeURIComponent(encoded);
    if (kind === 'schedules') return { view: 'schedules', name };
    return name ? { view: 'queue', name } : { view: 'overview' };
  } catch {
    return { view: 'overview' };
  }
}

export function onEnter(listener: (place: Place) => void): void {
  listeners.push(listener);
}

/** Shows the sections of the view in the address. It is also how a view is loaded again once a key is given. */
export function enter(): void {
  const place = here();
  document.body.dataset.view = place.view;
  document.title = `${place.name ?? TITLES[place.view]} · Hopgate`;
  for (const view of ['overview', 'schedules']) byId(`to-${view}`).ariaCurrent = view === place.view ? 'page' : null;
  for (const listener of listeners) listener(place);
}

addEventListener('hashchange', () => {
  enter();
  byId('main').focus({ preventScroll: true });
  scrollTo(0, 0);
});
