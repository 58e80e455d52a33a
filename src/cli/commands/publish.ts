import type { Command } from 'commander';
import { isUtf8 } from 'node:buffer';
import { buffer } from 'node:stream/consumers';
import type { Message, PublishOptions } from '../../client/index.js';
import { isJson } from '../../core/input/json-scanner.js';
import { runAtOnce } from '../../core/input/steps.js';
import { connect, requireGateway } from '../connect.js';
import { warn } from '../failures.js';
import { clientCommand, headerOption, kindOf, nameAndKey, wholeNumber } from '../usage.js';
import { send } from './send.js';

type Options = Omit<Message, 'body'> & PublishOptions & { header?: Record<string, string> };

/** Keeps the bytes as they are, and chooses the content type from them. */
function bodyOf(bytes: Buffer): Message {
  if (!isUtf8(bytes))
    return { body: bytes.toString('base64'), encoding: 'base64', contentType: 'application/octet-stream' };
  const contentType = runAtOnce(isJson(bytes)) ? 'application/json' : 'text/plain; charset=utf-8';
  return { body: bytes.toString(), encoding: 'text', contentType };
}

function readBody(): Promise<Buffer> {
  if (process.stdin.isTTY) warn('Type the body, and then press Ctrl-D.');
  return buffer(process.stdin);
}

async function publish(address: string, body: string | undefined, options: Options, command: Command): Promise<void> {
  const { header: headers, deadlineMs, retryMaybe, idempotencyKey, ...fields } = options;
  const { kind, rest } = kindOf(address, 'queue/NAME', 'exchange/NAME[/KEY]');
  const { name, key: routingKey } = kind === 'queue' ? { name: rest, key: undefined } : nameAndKey(rest);
  const { hopgate, output } = connect(command);
  await requireGateway(hopgate);
  const message = {
    ...bodyOf(body === undefined ? await readBody() : Buffer.from(body)),
    ...fields,
    routingKey,
    headers,
  };
  const target = kind === 'queue' ? hopgate.queue(name) : hopgate.exchange(name);
  await output.records([await send(target, message, { deadlineMs, retryMaybe, idempotencyKey })]);
}

export function addPublish(program: Command): void {
  clientCommand(
    program,
    'publish',
    `hopgate publish queue/jobs '{"id": 7}' --delay-ms 60000`,
    'hopgate publish exchange/orders/order.scan -H region=eu --content-type image/png < scan.png',
  )
    .summary('Publish one message')
    .description('Publish one message, and wait until the broker has confirmed it.')
    .argument('<TARGET>', 'queue/NAME or exchange/NAME[/KEY]')
    .argument('[BODY]', 'the body (default: standard input)')
    .addOption(headerOption('a header'))
    .option('--content-type <TYPE>', 'by default JSON, text or bytes, depending on the body')
    .option('--content-encoding <ENCODING>', 'how the body is compressed')
    .option('--delay-ms <MS>', 'deliver the message after this long', wholeNumber(0))
    .option('--ttl-ms <MS>', 'the message expires after this long in a queue', wholeNumber(0))
    .option('--priority <NUMBER>', 'from 0 to 255', wholeNumber(0))
    .option('--message-id <ID>', 'a UUID by default')
    .option('--correlation-id <ID>', 'the id of a related message')
    .option('--reply-to <QUEUE>', 'the queue for a reply')
    .option('--type <TYPE>', "the message's type")
    .option('--app-id <ID>', 'the name of the publisher')
    .option('--timestamp <TIME>', 'an RFC 3339 time (default: now)')
    .option('--no-persistent', 'do not write the message to disk')
    .option('--no-mandatory', 'succeed even if no queue is bound for the message')
    .option('--idempotency-key <KEY>', 'a repeat with this key does not publish the message again')
    .option('--deadline-ms <MS>', 'retry a passing failure for this long', wholeNumber(0), 30_000)
    .option('--retry-maybe', 'also retry if the message may have been published')
    .action(publish);
}
