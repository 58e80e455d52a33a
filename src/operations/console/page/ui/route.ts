import { signal } from '@preact/signals';

export type Route = { view: 'queue'; name: string } | { view: 'overview' | 'routing' | 'schedules'; name?: string };

/** Returns the link to a view. The route is in the URL fragment, so that it works behind any path prefix. */
export const addressOf = (kind: 'queues' | 'schedules', name: string): string =>
  `#/${kind}/${encodeURIComponent(name.toWellFormed())}`;

function parse(hash: string): Route {
  const [, kind, encoded] = /^#\/(queues|schedules|routing)(?:\/(.+))?$/.exec(hash) ?? [];
  try {
    const name = encoded && decodeURIComponent(encoded);
    if (kind === 'schedules') return { view: kind, name };
    if (kind === 'routing') return { view: kind };
    return name ? { view: 'queue', name } : { view: 'overview' };
  } catch {
    return { view: 'overview' };
  }
}

export const route = signal(parse(location.hash));

addEventListener('hashchange', () => (route.value = parse(location.hash)));
