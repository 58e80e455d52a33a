import { resolve } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { readEnvironment } from '../core/config/environment.js';
import { loadSettings } from '../core/config/load-settings.js';
import { Gateway } from '../gateway.js';
import { LocalBroker, QUICK_DEAD_LETTER_RETRY, QUICK_STATISTICS } from './local-broker/local-broker.js';
import { Log } from '../core/logging/log.js';
import { exitAfterFlush } from '../core/logging/output.js';

const BROKER_FOLDER = '.hopgate/broker';
const DATABASE_FOLDER = '.hopgate/database';
// npm passes on the Ctrl-C that the terminal has already sent, so one press arrives twice.
const SAME_SIGNAL_MS = 1000;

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

/** The first signal drains, and a later one ends the process at once. */
function stopOnSignal(stop: () => Promise<void>): void {
  let firstAt: number | undefined;
  const onSignal = (): void => {
    if (firstAt === undefined) void stop().then(() => exitAfterFlush(0));
    else if (Date.now() - firstAt > SAME_SIGNAL_MS) process.exit(1);
    firstAt ??= Date.now();
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
}

/** Runs a gateway until a signal stops it. With `localBroker` it brings the RabbitMQ and the database that no URL names. */
export async function serve(localBroker: boolean): Promise<void> {
  // On a machine with much memory V8 lets the heap grow to four times its live size before it collects.
  setFlagsFromString('--heap-growing-percent=50');
  const doubts: Record<string, string>[] = [];
  const environment = readEnvironment((variable, setting) => doubts.push({ variable, setting }));
  const settings = loadSettings(environment);
  // OpenTelemetry reads its own variables, and knows nothing of .env.
  for (const [name, value] of Object.entries(environment)) if (name.startsWith('OTEL_')) process.env[name] = value;
  const log = new Log(settings.LOG_LEVEL);
  for (const doubt of doubts) log.warn('.env has a variable that is not a setting, but is spelled like one', doubt);
  const node = { folder: resolve(BROKER_FOLDER), config: QUICK_STATISTICS, advancedConfig: QUICK_DEAD_LETTER_RETRY };
  const broker = localBroker && !environment.AMQP_URL ? await LocalBroker.create(node, true) : undefined;
  if (broker) Object.assign(settings, { AMQP_URL: broker.amqpUrl, MANAGEMENT_URL: broker.managementUrl });
  if (localBroker) settings.embeddedDatabase = resolve(DATABASE_FOLDER);
  const gateway = await Gateway.create(settings, environment, log);
  if (broker) log.info('Starting a private RabbitMQ', { folder: BROKER_FOLDER });
  await broker?.start();
  stopOnSignal(async () => {
    await gateway.stop();
    if (broker) log.info('Stopping the private RabbitMQ');
    await broker?.stop();
  });
  const url = await gateway.listen().catch(async (error: unknown) => {
    await broker?.stop();
    throw error;
  });
  if (!broker) return;
  await gateway.whenReady();
  console.error(greeting(url, broker, gateway.isOpen));
}
