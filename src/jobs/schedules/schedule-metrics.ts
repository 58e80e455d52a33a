import { Injectable } from '@nestjs/common';
import { Gauge, Registry } from 'prom-client';
import { Log } from '../../core/logging/log.js';
import { CachedValue } from '../../metrics/cached-value.js';
import { Database } from '../../stores/database/database.js';
import { DueStore } from './stored/due-store.js';

/** What a scrape asks the database. With none configured, these have no series. */
@Injectable()
export class ScheduleMetrics {
  constructor(database: Database, store: DueStore, registry: Registry, log: Log) {
    const count = (): Promise<number | undefined> =>
      store.countOverdue().catch(log.onFailure('Overdue schedules could not be counted'));
    const recent = new CachedValue(count, { reuseMs: 1000, maxMs: 30_000 });
    const gauge = (name: string, help: string, read: (overdue: number | undefined) => number | undefined): void => {
      const metric: Gauge = new Gauge({
        name,
        help,
        registers: [registry],
        collect: async () => {
          const value = database.configured ? read(database.inUse ? await recent.get() : 0) : undefined;
          if (value === undefined) metric.remove({});
          else metric.set(value);
        },
      });
    };
    gauge(
      'hopgate_schedules_overdue',
      'Stored schedules that are over ten seconds late. Every replica reports the same ones: use max.',
      (overdue) => overdue,
    );
    gauge('hopgate_database_connected', '1 while the database answers.', (overdue) => Number(overdue !== undefined));
  }
}
