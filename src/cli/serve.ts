import { resolve } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { readEnvironment } from '../core/config/environment.js';
import { loadSettings } from '../core/config/load-settings.js';
import { Log } from '../core/logging/log.js';
import { Gateway } from '../gateway.js';
import { LocalBroker, QUICK_DEAD_LETTER_RETRY, QUICK_STATISTICS } from './local-broker/local-broker.js';
import type { Signals } from './signals.js';

const EXIT_WAIT_MS = 1000;
const BROKER_FOLDER = '.hopgate/broker';
const DATABASE_FOLDER = '.hopgate/database';

function greeting(url: string, broker: LocalBroker, isOpen: boolean): string {
  const curl = isOpen ? 'curl' : 'curl -H "Authorization: Bearer $API_KEY"';
  return `
Hopgate is ready.
  Console   ${url}/
  API docs  ${url}/docs
  RabbitMQ  AMQP_URL=amqp://127.0.0.1:${broker.ports.amqp} (RabbitMQ's default login, data in ${BROKER_FOLDER})
  Its UI    ${broker.managementUrl}

Publish a message${isOpen ? '' : ', with your key in $API_KEY'}:
  ${curl} -X PUT ${url}/v1/queues/hello && ${curl} ${url}/v1/queues/hello/publish -d '{"body":"Hello"}'
`;
}

/**
 * Runs a gateway until a signal stops it. With `localBroker`, it also starts a private RabbitMQ unless `AMQP_URL` is
 * set, and an embedded database unless `DATABASE_URL` is set.
 */
export async function serve(localBroker: boolean, signals: Signals): Promise<void> {
  // By default, on a machine with a lot of memory, V8 lets the heap grow to four times its live size before collecting.
  setFlagsFromString('--heap-growing-percent=50');
  // With pretenuring, about every second process spent five times as long on garbage collection under load, and needed
  // half as much CPU again for each publish.
  setFlagsFromString('--no-allocation-site-pretenuring');
  const likelyTypos: Record<string, string>[] = [];
  const environment = readEnvironment((variable, setting) => likelyTypos.push({ variable, setting }));
  const settings = loadSettings(environment);
  // OpenTelemetry reads its variables directly from `process.env`, so it would miss those in .env.
  for (const [name, value] of Object.entries(environment)) if (name.startsWith('OTEL_')) process.env[name] = value;
  const log = new Log(settings.LOG_LEVEL);
  for (const typo of likelyTypos) log.warn('.env has a variable that is not a setting, but has a similar name', typo);
  const node = { folder: resolve(BROKER_FOLDER), config: QUICK_STATISTICS, advancedConfig: QUICK_DEAD_LETTER_RETRY };
  const broker = localBroker && !environment.AMQP_URL ? await LocalBroker.create(node, true) : undefined;
  if (broker) Object.assign(settings, { AMQP_URL: broker.amqpUrl, MANAGEMENT_URL: broker.managementUrl });
  if (localBroker) settings.embeddedDatabase = resolve(DATABASE_FOLDER);
  const gateway = await Gateway.create(settings, environment, log);
  if (broker) log.info('Starting a private RabbitMQ', { folder: BROKER_FOLDER });
  await broker?.start();
  const url = await gateway.listen().catch(async (error: unknown) => {
    await broker?.stop();
    throw error;
  });
  signals.stopWith(async (signal) => {
    await gateway.stop(signal);
    if (broker) log.info('Stopping the private RabbitMQ');
    await broker?.stop();
    // The process normally exits by itself now. The timer covers an unread standard output or an unresponsive server.
    setTimeout(() => process.exit(0), EXIT_WAIT_MS).unref();
  });
  if (!broker) return;
  await gateway.whenReady();
  console.error(greeting(url, broker, gateway.isOpen));
}
