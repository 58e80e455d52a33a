import type { VNode } from 'preact';
import { useBroker } from '../api/broker-state.js';
import { latestOf } from '../api/queues.js';

/** The suggestions for name fields. A field refers to them with `list="queue-names"`, for example. */
export function NameLists(): VNode {
  const { queues, exchanges } = useBroker();
  const queue = queues.data ? latestOf(queues.data) : [];
  const lists = { queue, stream: queue.filter(({ type }) => type === 'stream'), exchange: exchanges.data?.items ?? [] };
  return (
    <>
      {Object.entries(lists).map(([kind, items]) => (
        <datalist id={`${kind}-names`}>
          {items.map(({ name }) => (
            <option key={name} value={name} />
          ))}
        </datalist>
      ))}
    </>
  );
}
