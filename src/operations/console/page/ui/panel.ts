import { type ApiResult, describeProblem } from '../api/api.js';
import { byId, element, keyedList, say, type Tone } from './dom.js';

export type Description = [tone: Tone, state: string, details: (string | undefined | false)[]];

/**
 * Renders a list of named items, each with a state and some details.
 * @param parts returns a row's title, followed by any buttons to show after its details
 */
export function panel<Item extends { name: string }>(
  id: string,
  empty: string,
  describe: (item: Item) => Description,
  parts = (name: string): HTMLElement[] => [element('b', {}, name)],
): (answer: ApiResult<{ items: Item[] }>) => void {
  const list = byId(id);
  const show = keyedList<Item>(list, (name) => {
    const [pill, details] = [element('span', { className: 'pill' }), element('span', { className: 'note' })];
    const [title, ...buttons] = parts(name);
    return {
      node: element('li', {}, title, pill, details, ...buttons),
      update(item): void {
        const [tone, state, texts] = describe(item);
        say(pill, tone, state);
        details.textContent = texts.filter(Boolean).join(' · ');
      },
    };
  });
  return ({ ok, body }) => {
    list.dataset.empty = ok ? empty : describeProblem(body);
    show(ok ? body.items : []);
  };
}
