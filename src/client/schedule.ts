import { withJsonBody } from './bytes.js';
import { pathOf, type Transport } from './transport.js';
import type { CallOptions, Message, Schemas } from './types.js';

type State = Schemas['ScheduleState'] | Schemas['OneOffState'];

export type ScheduleDefinition = Omit<Schemas['ScheduleRequest'], 'message'> & { message: Message };

export class Schedule {
  private readonly path: string;

  constructor(
    private readonly transport: Transport,
    readonly name: string,
  ) {
    this.path = pathOf('schedules', name);
  }

  /** Creates the schedule, or replaces it. */
  save(definition: ScheduleDefinition & CallOptions): Promise<State> {
    return this.put(definition);
  }

  /** Throws `schedule-exists` if the name is taken. */
  create(definition: ScheduleDefinition & CallOptions): Promise<State> {
    return this.put(definition, { 'if-none-match': '*' });
  }

  pause({ signal }: CallOptions = {}): Promise<State> {
    return this.transport.call('POST', `${this.path}/pause`, { signal });
  }

  resume({ signal }: CallOptions = {}): Promise<State> {
    return this.transport.call('POST', `${this.path}/resume`, { signal });
  }

  get({ signal }: CallOptions = {}): Promise<State> {
    return this.transport.call('GET', this.path, { signal });
  }

  /** Deletes the schedule and its history. */
  cancel({ signal }: CallOptions = {}): Promise<Schemas['Cancelled']> {
    return this.transport.call('DELETE', this.path, { signal });
  }

  /** Runs the schedule now. */
  run({ signal }: CallOptions = {}): Promise<Schemas['Run']> {
    return this.transport.call('POST', `${this.path}/run`, { signal });
  }

  runs({ signal, ...query }: Schemas['listRunsQuery'] & CallOptions = {}): Promise<Schemas['Runs']> {
    return this.transport.call('GET', `${this.path}/runs`, { query, signal });
  }

  private put(
    { signal, message, ...fields }: ScheduleDefinition & CallOptions,
    headers?: Record<string, string>,
  ): Promise<State> {
    const json = { ...fields, message: withJsonBody(message) };
    return this.transport.call('PUT', this.path, { json, headers, signal });
  }
}
