import type { Declarations } from '../../broker/declarations.js';
import type { QueueType } from '../../broker/dialect/probes.js';
import type { Dto } from '../../core/input/fields.js';
import { nearMiss, parseDto } from '../../core/input/parse-dto.js';
import { isRecord, parseJson } from '../../core/input/parse-json.js';
import type { Table } from '../../core/message/amqp-message.js';
import { checkName, DEFAULT_EXCHANGE, RESERVED_PREFIX, type Target } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { exchangeDeclaration, queueDeclaration, toBinding } from './to-declaration.js';
import { BindingRequest, ExchangeRequest, QueueRequest } from './topology.dto.js';

const SECTIONS = ['exchanges', 'queues', 'bindings'] as const;
type Section = (typeof SECTIONS)[number];
type Entry = Record<string, unknown>;

export interface Step {
  /** Identifies the entry in log messages. */
  description: string;
  /** Set only for a queue. Its arguments depend on the vhost's default queue type. */
  queue?: { name: string; argumentsFor(defaultType: QueueType): Table };
  apply(declarations: Declarations, defaultType: QueueType): Promise<unknown>;
}

export interface Definitions {
  steps: Step[];
  /** The number of skipped entries, by reason. */
  skipped: Record<string, number>;
}

/** Maps each field that is read from the export to the gateway's name for it. */
const FIELDS: Record<Section, Record<string, string | undefined>> = {
  exchanges: {
    type: 'type',
    durable: 'durable',
    auto_delete: 'autoDelete',
    internal: 'internal',
    arguments: 'arguments',
  },
  queues: { type: 'type', durable: 'durable', auto_delete: 'autoDelete', arguments: 'arguments' },
  bindings: { source: 'source', routing_key: 'routingKey', arguments: 'arguments' },
};
const IDENTIFYING_FIELDS = ['name', 'vhost', 'destination', 'destination_type'];

/** New RabbitMQ releases add fields to the export, so an unknown field is refused only if it looks like a typo. */
function read<T extends object>(dto: Dto<T>, section: Section, entry: Entry): T {
  const names = FIELDS[section];
  const known = [...Object.keys(names), ...IDENTIFYING_FIELDS];
  const fields: Entry = {};
  for (const [name, value] of Object.entries(entry)) {
    const suggestion = known.includes(name) ? undefined : nearMiss(name, known);
    if (suggestion) throw Problem.invalid(quote(name), `is unknown: did you mean ${suggestion}?`);
    const dtoField = Object.hasOwn(names, name) ? names[name] : undefined;
    // Some releases write an empty table as [].
    if (dtoField && !(name === 'arguments' && Array.isArray(value) && value.length === 0)) fields[dtoField] = value;
  }
  return parseDto(dto, fields);
}

function nameIn(entry: Entry, field: string): string {
  const name = entry[field];
  const reason = typeof name === 'string' ? checkName(name) : 'must be a string';
  if (reason) throw Problem.invalid(field, reason);
  return name as string;
}

function stepOf(section: Section, entry: Entry): Step {
  if (section === 'bindings') {
    const binding = toBinding(read(BindingRequest, section, entry));
    const kind = entry.destination_type;
    if (kind !== 'queue' && kind !== 'exchange') throw Problem.invalid('destination_type', 'must be queue or exchange');
    const target: Target = { kind, name: nameIn(entry, 'destination') };
    return {
      description: `binding from ${binding.source} to ${kind} ${target.name}`,
      apply: (declarations) => declarations.bind(target, binding),
    };
  }
  if (section === 'exchanges') {
    const declaration = exchangeDeclaration(read(ExchangeRequest, section, entry));
    const name = nameIn(entry, 'name');
    return {
      description: `exchange ${name}`,
      apply: (declarations) => declarations.declareExchange(name, declaration),
    };
  }
  const request = read(QueueRequest, section, entry);
  const classic = request.type === 'classic';
  const declaration = queueDeclaration(classic ? { ...request, type: undefined } : request);
  // An export reports "classic" for a queue that was declared without a type, but older brokers treat the two
  // declarations as different. The type is therefore sent only if the vhost has another default.
  const queueArguments = (defaultType: QueueType): Table => ({
    ...(classic && defaultType !== 'classic' && { 'x-queue-type': 'classic' }),
    ...declaration.arguments,
  });
  const name = nameIn(entry, 'name');
  return {
    description: `queue ${name}`,
    queue: { name, argumentsFor: queueArguments },
    apply: (declarations, defaultType) =>
      declarations.declareQueue(name, { ...declaration, arguments: queueArguments(defaultType) }),
  };
}

function reasonToSkip(section: Section, entry: Entry, vhost: string): string | undefined {
  if (entry.vhost !== undefined && typeof entry.vhost !== 'string') throw Problem.invalid('vhost', 'must be a string');
  if (entry.vhost !== undefined && entry.vhost !== vhost) return 'of other vhosts';
  const names = [entry.name, entry.source, entry.destination].filter((name) => typeof name === 'string');
  if (names.some((name) => name.startsWith(RESERVED_PREFIX))) return "of the gateway's own";
  const isBuiltIn =
    section === 'bindings'
      ? entry.source === '' || entry.source === DEFAULT_EXCHANGE
      : names[0] === '' || names[0]?.startsWith('amq.');
  return isBuiltIn ? "of the broker's own" : undefined;
}

/** Parses a RabbitMQ definitions export, either of one vhost or of a whole broker. */
export function parseDefinitions(text: string, vhost: string): Definitions {
  const file = parseJson(text, 'the file');
  if (!isRecord(file)) throw Problem.invalid('the file', 'must be a JSON object, as RabbitMQ exports it');
  const { steps, skipped }: Definitions = { steps: [], skipped: {} };
  for (const [name, value] of Object.entries(file)) {
    if (SECTIONS.includes(name as Section)) continue;
    const suggestion = nearMiss(name, SECTIONS);
    if (suggestion) throw Problem.invalid(quote(name), `is unknown: did you mean ${suggestion}?`);
    if (Array.isArray(value) && value.length > 0) skipped[name] = value.length;
  }
  for (const section of SECTIONS) {
    const entries = file[section] ?? [];
    if (!Array.isArray(entries)) throw Problem.invalid(section, 'must be an array');
    entries.forEach((entry: unknown, index) => {
      try {
        if (!isRecord(entry)) throw Problem.invalid('it', 'must be an object');
        const reason = reasonToSkip(section, entry, vhost);
        if (reason) skipped[`${section} ${reason}`] = (skipped[`${section} ${reason}`] ?? 0) + 1;
        else steps.push(stepOf(section, entry));
      } catch (error) {
        throw error instanceof Problem ? new Problem(error.code, `${section}[${index}]: ${error.message}`) : error;
      }
    });
  }
  return { steps, skipped };
}
