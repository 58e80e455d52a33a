import { byId } from './dom.js';

export interface Route {
  view: 'overview' | 'queue' | 'schedules';
  /** The name of the open queue or schedule. */
  name?: string;
}

const TITLES = { overview: 'Overview', queue: 'Queue', schedules: 'Schedules' };
const listeners: ((route: Route) => void)[] = [];

/** Returns the link to a view. The route is in the URL fragment, so that it works behind any path prefix. */
export const addressOf = (kind: 'queues' | 'schedules', name: string): string =>
  `#/${kind}/${encodeURIComponent(name)}`;

export function currentRoute(): Route {
  const [, kind, encoded] = /^#\/(queues|schedules)(?:\/(.+))?$/.exec(location.hash) ?? [];
  try {
    const name = encoded && decodeURIComponent(encoded);
    if (kind === 'schedules') return { view: 'schedules', name };
    return name ? { view: 'queue', name } : { view: 'overview' };
  } catch {
    return { view: 'overview' };
  }
}

export function onShowView(listener: (route: Route) => void): void {
  listeners.push(listener);
}

/** Shows the view that the URL selects. It is also called to reload the view after the user enters a key. */
export function showView(): void {
  const route = currentRoute();
  document.body.dataset.view = route.view;
  document.title = `${route.name ?? TITLES[route.view]} · Hopgate`;
  for (const view of ['overview', 'schedules']) byId(`to-${view}`).ariaCurrent = view === route.view ? 'page' : null;
  for (const listener of listeners) listener(route);
}

addEventListener('hashchange', () => {
  showView();
  byId('main').focus({ preventScroll: true });
  scrollTo(0, 0);
});
