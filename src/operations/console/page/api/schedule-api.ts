import { type ApiResult, call, type Schemas } from './api.js';

export type Schedule = Schemas['ScheduleState'] | Schemas['OneOffState'];

export const readSchedule = (name: string): Promise<ApiResult<Schedule>> =>
  call((hopgate) => hopgate.schedule(name).get());
