import { type ApiResult, call, pathOf, type Schemas } from './api.js';

export type Schedule = Schemas['ScheduleState'] | Schemas['OneOffState'];

export const readSchedule = (name: string): Promise<ApiResult<Schedule>> =>
  call<'ScheduleState'>('GET', pathOf('schedules', name), undefined, true);
