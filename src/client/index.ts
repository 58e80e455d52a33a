export { bytesOf } from './bytes.js';
export { type ErrorCode, HopgateError } from './error.js';
export type { Exchange, ExchangeSubscribeOptions } from './exchange.js';
export type { Fetch } from './fetch.js';
export { Hopgate, type HopgateOptions } from './hopgate.js';
export type { PublishOptions } from './publishing/options.js';
export type { Queue } from './queue.js';
export type { Schedule, ScheduleDefinition } from './schedule.js';
export type {
  Stream,
  StreamDelivery,
  StreamPage,
  StreamReadAllOptions,
  StreamReadOptions,
  StreamSubscribeOptions,
} from './stream.js';
export type { SubscribeOptions } from './subscription.js';
export type { JsonCodec } from './transport.js';
export type { CallOptions, Delivery, LeasedDelivery, Message, PeekedDelivery, Published, Schemas } from './types.js';
export type { Handler, JobContext, Outcome, WorkOptions } from './working/options.js';
export type { Worker } from './working/worker.js';
