export type Tone = 'good' | 'warn' | 'bad' | '';
export type Child = Node | string | undefined | false;

/** A form whose fields are known by name. */
export type Form<Field extends string> = HTMLFormElement & { elements: Record<Field, HTMLInputElement> };

export function byId<Kind extends HTMLElement = HTMLElement>(id: string): Kind {
  const node = document.getElementById(id);
  if (!node) throw new Error(`The page has no #${id}`);
  return node as Kind;
}

/** Creates an element. String children become text nodes: data enters the page only as text, never as markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== undefined && child !== false));
  return node;
}

export function say(node: HTMLElement, tone: Tone, text: string): void {
  // Skip an unchanged text, because a screen reader announces every update, even with the same words.
  if (node.textContent !== text) node.textContent = text;
  for (const name of ['good', 'warn', 'bad']) node.classList.toggle(name, name === tone);
}

export function onSubmit(form: HTMLFormElement, action: () => Promise<void> | void): void {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    void action();
  });
}

export interface Row<Item> {
  node: HTMLElement;
  update(item: Item): void;
}

/**
 * Keeps one child element for each item, by name. Children are updated in place, so that they keep the keyboard focus.
 */
export function keyedList<Item extends { name: string }>(
  parent: HTMLElement,
  create: (name: string) => Row<Item>,
): (items: Item[]) => void {
  const rows = new Map<string, Row<Item>>();
  return (items) => {
    const names = new Set(items.map(({ name }) => name));
    for (const [name, { node }] of rows) {
      if (names.has(name)) continue;
      rows.delete(name);
      node.remove();
    }
    items.forEach((item, index) => {
      const row = rows.get(item.name) ?? create(item.name);
      rows.set(item.name, row);
      row.update(item);
      if (parent.children[index] !== row.node) parent.insertBefore(row.node, parent.children[index] ?? null);
    });
  };
}

export const timeOf = (text: string): string =>
  new Date(text).toLocaleString([], { dateStyle: 'medium', timeStyle: 'medium' });

export const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));
