import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Log } from '../../core/logging/log.js';
import { CachedValue } from '../../metrics/cached-value.js';
import { addScraped, type Sample } from '../../metrics/scraped.js';
import { Database } from '../../stores/database/database.js';
import { DueStore } from './stored/due-store.js';

const TIMES = { reuseMs: 1000, maxMs: 30_000 };

/** Metrics that query the database at scrape time. They have no series if no database is configured. */
@Injectable()
export class ScheduleMetrics {
  constructor(database: Database, store: DueStore, registry: Registry, log: Log) {
    const count = (): Promise<number | undefined> =>
      store.countOverdue().catch(log.onFailure('Overdue schedules could not be counted'));
    const probe = (): Promise<true | undefined> =>
      database.requireWritable().then(() => true, log.onFailure('The database did not accept a write'));
    const writable = new CachedValue(probe, TIMES);
    const recent = new CachedValue(count, TIMES);
    const overdue = async (): Promise<number | undefined> => (database.inUse ? recent.get() : 0);
    const add = (name: string, help: string, read: () => Promise<Sample[0]>): void =>
      addScraped(registry, name, help, [], async () => (database.configured ? [[await read()]] : []));
    add(
      'hopgate_schedules_overdue',
      'Stored schedules that are over ten seconds late. Every replica reports the same count, so aggregate with max.',
      overdue,
    );
    add(
      'hopgate_database_connected',
      '1 while the database accepts writes.',
      async () => !database.inUse || (await writable.get()) === true,
    );
  }
}
