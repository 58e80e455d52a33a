import { latencies, measured } from './figures.js';
import { bodyOf } from './stage.js';
import { wrk } from './wrk.js';

function overHttp(
  stage,
  { pid, url },
  pathOf,
  message,
  { type = 'classic', queues = 1, connections = 64, each = 1, headers, seconds = stage.seconds },
) {
  return stage.withQueues(queues, type, async (names) => {
    const result = await measured(pid, async () => {
      const run = await wrk({
        url,
        paths: names.map(pathOf),
        body: JSON.stringify(message(names[0])),
        headers,
        connections,
        seconds,
      });
      return { ...run, count: run.count * each };
    });
    await stage.checkDepth(names, result.count, connections * each);
    return result;
  });
}

export function publishSingly(stage, gateway, options = {}) {
  return overHttp(
    stage,
    gateway,
    (queue) => `/v1/queues/${queue}/publish`,
    () => ({ body: bodyOf(options.bytes) }),
    options,
  );
}

/** Keeps 1,000 messages in flight, as `publishNatively` does. */
export function publishBatches(stage, gateway, { each = 100, ...options } = {}) {
  const messages = Array(each).fill({ body: bodyOf(options.bytes) });
  return overHttp(
    stage,
    gateway,
    (queue) => `/v1/queues/${queue}/publish/batch`,
    () => ({ messages }),
    { each, connections: Math.max(2, 1000 / each), ...options },
  );
}

export function publishToBareServer(stage, server) {
  return overHttp(
    stage,
    server,
    (queue) => `/${queue}`,
    () => ({ body: bodyOf() }),
    {},
  );
}

/** Publishes through the broker's management API, or through the gateway's compatible route. */
export function publishByManagementApi(stage, server = { url: stage.broker.managementUrl }, password = 'guest') {
  const message = (queue) => ({
    routing_key: queue,
    properties: { delivery_mode: 2 },
    payload: JSON.stringify(bodyOf()),
    payload_encoding: 'string',
  });
  const headers = { Authorization: `Basic ${btoa(`guest:${password}`)}` };
  return overHttp(stage, server, () => '/api/exchanges/%2F/amq.default/publish', message, {
    headers,
  });
}

/**
 * Keeps 1,000 messages in flight while `more` returns true. `taken` is how many a consumer may have received meanwhile.
 */
export async function fill(stage, queue, more, { bytes, taken = 0 } = {}) {
  const channel = await stage.amqp.createConfirmChannel();
  const content = Buffer.from(JSON.stringify(bodyOf(bytes)));
  const [started, waits] = [performance.now(), []];
  let [sent, count] = [0, 0];
  await new Promise((resolve, reject) => {
    const send = () => {
      const at = sent++ % 100 === 0 && performance.now();
      channel.sendToQueue(queue, content, { persistent: true, contentType: 'application/json' }, (error) => {
        if (error) return reject(error);
        if (at) waits.push(performance.now() - at);
        count++;
        if (more(sent)) send();
        else if (count === sent) resolve();
      });
    };
    while (sent < 1000) send();
  });
  const seconds = (performance.now() - started) / 1000;
  await channel.close();
  await stage.checkDepth([queue], count - taken, taken);
  return { count, seconds, ...latencies(waits) };
}

export function publishNatively(stage, { type = 'classic' } = {}) {
  return stage.withQueues(1, type, ([queue]) => {
    const end = performance.now() + stage.seconds * 1000;
    return measured(undefined, () => fill(stage, queue, () => performance.now() < end));
  });
}
