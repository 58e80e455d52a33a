import { type Answer, describeProblem } from '../api/api.js';
import { byId, element, keyedList, say, type Tone } from './dom.js';

export type Description = [tone: Tone, state: string, facts: (string | undefined | false)[]];

/**
 * A list of named things, each with a state and some facts.
 * @param parts gives a row's title, and any buttons after its facts
 */
export function panel<Item extends { name: string }>(
  id: string,
  empty: string,
  describe: (item: Item) => Description,
  parts = (name: string): HTMLElement[] => [element('b', {}, name)],
): (answer: Answer<{ items: Item[] }>) => void {
  const list = byId(id);
  const show = keyedList<Item>(list, (name) => {
    const [pill, facts] = [element('span', { className: 'pill' }), element('span', { className: 'note' })];
    const [title, ...buttons] = parts(name);
    return {
      node: element('li', {}, title, pill, facts, ...buttons),
      update(item): void {
        const [tone, word, details] = describe(item);
        say(pill, tone, word);
        facts.textContent = details.filter(Boolean).join(' · ');
      },
    };
  });
  return ({ ok, body }) => {
    list.dataset.empty = ok ? empty : describeProblem(body);
    show(ok ? body.items : []);
  };
}
