import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Schemas } from './connection.js';
import { type QueueList, readQueues } from './queues.js';
import { type Reading, useReading } from './reading.js';

/** What every view needs. It outlives the views, so that a chart keeps its history. */
interface BrokerState {
  about?: Schemas['About'];
  queues: Reading<QueueList>;
  exchanges: Reading<Schemas['ExchangePage']>;
}

export const BrokerContext = createContext<BrokerState | undefined>(undefined);

export const useBroker = (): BrokerState => useContext(BrokerContext) as BrokerState;

export function useBrokerState(): BrokerState {
  const { data: about, problem } = useReading(5000, (hopgate, signal) => hopgate.about({ signal }));
  const subject = JSON.stringify(about);
  const queues = useReading<QueueList>(1000, about !== undefined && ((...call) => readQueues(about, ...call)), subject);
  const exchanges = useReading(
    5000,
    about?.hasManagementApi === true && ((hopgate, signal) => hopgate.exchanges({ limit: 500, signal })),
    subject,
  );
  return { about, queues: about ? queues : { ...queues, problem }, exchanges };
}
