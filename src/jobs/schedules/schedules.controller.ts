import { applyDecorators, Controller, Delete, Get, Post, Put, Req, Res } from '@nestjs/common';
import { ApiHeader, ApiTags } from '@nestjs/swagger';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { Access, CurrentCaller, Requires } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { restoreExactHeaders } from '../../core/input/exact-integers.js';
import { memberSource } from '../../core/input/json-walker.js';
import { parseDto } from '../../core/input/parse-dto.js';
import { isRecord } from '../../core/input/parse-json.js';
import { Problem, type ProblemCode } from '../../core/problem/problem.js';
import { bodyText, FromRequest, parseJsonBody, pathName, ValidQuery } from '../../http/requests/request-parts.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { Configure } from '../../http/routes/route-config.js';
import { PUBLISH_PROBLEMS } from '../../messaging/publish/publish.controller.js';
import { requireList, requireRead } from './schedule-access.js';
import { ScheduleList } from './schedule-list.js';
import {
  ANY_STATE,
  Cancelled,
  checkScheduleName,
  Run,
  Runs,
  RunsQuery,
  ScheduleRequest,
  SchedulesQuery,
  ScheduleStates,
} from './schedule.dto.js';
import { SchedulesService, type ScheduleView } from './schedules.service.js';

const STORE_PROBLEMS: ProblemCode[] = ['not-configured', 'database-unavailable'];
const FIND_PROBLEMS: ProblemCode[] = [...STORE_PROBLEMS, 'schedule-not-found'];
const TARGET_PROBLEMS: ProblemCode[] = ['queue-not-found', 'exchange-not-found', 'rate-limited', 'schema-violation'];

const Changes = (): MethodDecorator => Requires('configure', 'schedule');

const SetsPaused = (id: string, summary: string): MethodDecorator =>
  applyDecorators(
    Changes(),
    Operation({
      id,
      summary,
      description: 'Changes only `paused`, and works even if the target is gone.',
      returns: ANY_STATE,
      problems: [...FIND_PROBLEMS, 'schedule-read-only'],
    }),
  );

const ScheduleName = (): ParameterDecorator =>
  FromRequest((request) => {
    const error = checkScheduleName(pathName(request));
    if (error) throw Problem.invalid('name', error);
    return pathName(request);
  });

/** Inserts the message as raw text, so that its numbers stay exactly as they were written. */
function jsonOf({ state, message }: ScheduleView): string {
  const json = JSON.stringify(state);
  return message === undefined ? json : `${json.slice(0, -1)},"message":${message}}`;
}

@ApiTags('Schedules')
@Controller('v1/schedules')
export class SchedulesController {
  constructor(
    private readonly schedules: SchedulesService,
    private readonly pages: ScheduleList,
    private readonly responses: MessageResponses,
  ) {}

  @Get()
  @Access(requireList)
  @Operation({
    id: 'listSchedules',
    summary: 'List the schedules that you may see',
    query: SchedulesQuery,
    returns: ScheduleStates,
    problems: ['database-unavailable'],
  })
  list(@CurrentCaller() caller: Caller, @ValidQuery() query: SchedulesQuery): Promise<ScheduleStates> {
    return this.pages.schedules(caller, query);
  }

  @Put(':name')
  @Changes()
  @Operation({
    id: 'saveSchedule',
    summary: 'Create or replace a schedule',
    description:
      'A 200 means that the schedule is stored. Saving the same timing again neither repeats nor skips a run.',
    body: ScheduleRequest,
    example: { cron: '0 3 * * *', timezone: 'Europe/Berlin', queue: 'jobs', message: { body: { report: 'daily' } } },
    returns: ANY_STATE,
    problems: [...STORE_PROBLEMS, ...TARGET_PROBLEMS, 'queue-locked', 'schedule-read-only', 'schedule-exists'],
  })
  @ApiHeader({ name: 'If-None-Match', required: false, description: 'With `*`, the request only creates.' })
  async save(@ScheduleName() name: string, @Req() request: FastifyRequest, @Res() reply: FastifyReply): Promise<void> {
    const text = bodyText(request);
    const [input, source] = [parseJsonBody(text), memberSource(text, 'message').toString()];
    if (isRecord(input)) restoreExactHeaders(input.message, source);
    const onlyIfNew = request.headers['if-none-match']?.trim() === '*';
    const saved = await this.schedules.save(request.caller, name, parseDto(ScheduleRequest, input), source, onlyIfNew);
    await this.responses.write(reply, [Buffer.from(jsonOf(saved))]);
  }

  @Get(':name')
  @Access(requireRead)
  @Operation({ id: 'getSchedule', summary: 'Show a schedule', returns: ANY_STATE, problems: FIND_PROBLEMS })
  async show(@ScheduleName() name: string, @Res() reply: FastifyReply): Promise<void> {
    const json = jsonOf(await this.schedules.show(reply.request.caller, name));
    await this.responses.send(reply, json.length, () => Promise.resolve(json));
  }

  @Delete(':name')
  @Changes()
  @Operation({
    id: 'cancelSchedule',
    summary: 'Cancel a schedule, and delete its history',
    returns: Cancelled,
    problems: [...FIND_PROBLEMS, 'schedule-read-only'],
  })
  cancel(@CurrentCaller() caller: Caller, @ScheduleName() name: string): Promise<Cancelled> {
    return this.schedules.cancel(caller, name);
  }

  @Post(':name/run')
  @Changes()
  @Configure({ publishes: true })
  @Operation({
    id: 'runSchedule',
    summary: 'Publish a schedule’s message now, as an extra run',
    returns: Run,
    problems: [...FIND_PROBLEMS, ...TARGET_PROBLEMS, ...PUBLISH_PROBLEMS, 'unroutable'],
  })
  run(@CurrentCaller() caller: Caller, @ScheduleName() name: string): Promise<Run> {
    return this.schedules.run(caller, name);
  }

  @Post(':name/pause')
  @SetsPaused('pauseSchedule', 'Pause a schedule')
  pause(@ScheduleName() name: string, @Res() reply: FastifyReply): Promise<void> {
    return this.setPaused(name, true, reply);
  }

  @Post(':name/resume')
  @SetsPaused('resumeSchedule', 'Resume a schedule')
  resume(@ScheduleName() name: string, @Res() reply: FastifyReply): Promise<void> {
    return this.setPaused(name, false, reply);
  }

  @Get(':name/runs')
  @Access(requireRead)
  @Operation({
    id: 'listRuns',
    summary: 'List a schedule’s runs',
    query: RunsQuery,
    returns: Runs,
    problems: FIND_PROBLEMS,
  })
  runs(@CurrentCaller() caller: Caller, @ScheduleName() name: string, @ValidQuery() query: RunsQuery): Promise<Runs> {
    return this.schedules.runsOf(caller, name, query);
  }

  private async setPaused(name: string, paused: boolean, reply: FastifyReply): Promise<void> {
    const changed = await this.schedules.setPaused(reply.request.caller, name, paused);
    await this.responses.write(reply, [Buffer.from(jsonOf(changed))]);
  }
}
