import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Agent, request as httpRequest } from 'node:http';
import { join } from 'node:path';
import { text as readText } from 'node:stream/consumers';
import supertest from 'supertest';
import { Contract } from './contract.js';
import { Events } from './events.js';
import { tiedToThisProcess } from './programs.js';
import { ROOT, scratchFolder } from './scratch.js';
import { until } from './until.js';

export const MAIN = join(ROOT, 'dist/main.js');

/** Contracts are keyed by the gateway's command, because each release has its own OpenAPI document. */
const contracts = new Map();

const NO_KEEP_ALIVE = { connection: 'close' };

const asBody = (body) =>
  body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);

/** Sends requests to one gateway, with a fixed set of headers. */
export class Client {
  constructor(url, headers = {}, agent = new Agent({ keepAlive: true })) {
    Object.assign(this, { url, headers, agent });
  }

  as = (credential) =>
    Object.assign(new Client(this.url, credential ? { authorization: `Bearer ${credential}` } : {}, this.agent), {
      build: this.build,
    });

  /** Sends a request and checks the response against the OpenAPI document. */
  async call(method, path, body, headers = {}) {
    if (!contracts.has(this.build))
      contracts.set(
        this.build,
        new Contract(await (await fetch(`${this.url}/openapi.json`, { headers: NO_KEEP_ALIVE })).json()),
      );
    const server = supertest(this.url);
    const request = server[method](path)
      .agent(this.agent)
      .set({ ...this.headers, ...headers });
    const response = await request
      .serialize((same) => same)
      .maxResponseSize(1e9)
      .send(asBody(body));
    contracts.get(this.build).check(method, path, response);
    return response;
  }

  get = (path, headers) => this.call('get', path, undefined, headers);
  post = (path, body, headers) => this.call('post', path, body, headers);
  put = (path, body, headers) => this.call('put', path, body, headers);
  delete = (path) => this.call('delete', path);

  /** Sends a request with little overhead, for load tests. The response is not checked against the document. */
  async fast(path, body, signal, method = 'POST') {
    const request = httpRequest(this.url + path, { method, agent: this.agent, headers: this.headers, signal });
    const [response] = await once(request.on('error', () => {}).end(asBody(body)), 'response');
    return { status: response.statusCode, body: JSON.parse(await readText(response)) };
  }

  publish = (queue, message, headers) => this.post(`/v1/queues/${queue}/publish`, message, headers);

  async pull(queue, options = {}) {
    const { status, body } = await this.post(`/v1/queues/${queue}/pull`, options);
    if (status !== 200) throw new Error(`The pull failed: ${JSON.stringify(body)}`);
    return body.messages;
  }

  /** Returns the result for each delivery. */
  async settle(action, queue, deliveries, options = {}) {
    const receipts = [deliveries].flat().map(({ receipt }) => receipt);
    const { body } = await this.post(`/v1/queues/${queue}/${action}`, { receipts, ...options });
    return body.results ?? body;
  }

  events = (path, headers) => Events.open(this.url + path, { ...this.headers, ...headers });

  /** Opens a stream and waits for `ready`. */
  async subscribe(path, headers) {
    const events = await this.events(path, headers);
    await events.next('ready');
    return events;
  }

  async metrics() {
    const lines = (await this.get('/metrics')).text.split('\n').filter((line) => line && !line.startsWith('#'));
    return new Map(
      lines.map((line) => [line.slice(0, line.lastIndexOf(' ')), Number(line.slice(line.lastIndexOf(' ')))]),
    );
  }

  metric = async (series) => (await this.metrics()).get(series);

  async isReady() {
    const response = await fetch(`${this.url}/readyz`, { headers: NO_KEEP_ALIVE });
    await response.arrayBuffer();
    return response.ok;
  }

  /** Closes this client's connections. After SIGTERM, a replica would otherwise wait for the idle ones. */
  closeConnections = () => this.agent.destroy();

  ready = () => until(() => this.isReady(), 'the gateway to be ready');
}

/** Runs the built command. The default working directory is empty, so that no .env file is loaded. */
export function launch(env, { command = [process.execPath, MAIN], cwd = scratchFolder(), words = [] } = {}) {
  const child = spawn(...tiedToThisProcess([...command, ...words]), {
    cwd,
    env: { PATH: process.env.PATH, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const run = { child, output: '', exited: once(child, 'close').then(([code]) => (run.code = code)) };
  for (const pipe of [child.stdout, child.stderr]) pipe.setEncoding('utf8').on('data', (text) => (run.output += text));
  return run;
}

/** Runs the command until it exits. If it starts listening instead, it is killed. */
export async function runToEnd(env, options) {
  const run = launch({ AMQP_URL: 'amqp://127.0.0.1:1', PORT: 0, ...env }, options);
  await until(() => run.code !== undefined || run.output.includes('"Listening"'), 'the command to end');
  if (run.code === undefined) run.child.kill('SIGKILL');
  return { code: await run.exited, output: run.output };
}

/** A gateway that runs in a child process. */
export class Gateway extends Client {
  static async start(env, { ready = true, ...options } = {}) {
    const run = launch({ PORT: 0, ...env }, options);
    const line = await until(
      () => {
        if (run.code !== undefined) throw new Error(`The gateway ended:\n${run.output}`);
        return /^\{.*"Listening"\}$/m.exec(run.output)?.[0];
      },
      'the gateway to listen',
      120_000,
    );
    const { url, metricsPort } = JSON.parse(line);
    const gateway = new Gateway(
      url.replace('localhost', '127.0.0.1'),
      env.API_KEY ? { authorization: `Bearer ${env.API_KEY}` } : {},
    );
    Object.assign(gateway, {
      run,
      build: options.command?.join(),
      metricsPort,
      pid: run.child.pid,
      port: Number(new URL(url).port),
    });
    if (ready) await gateway.ready();
    return gateway;
  }

  get logs() {
    return this.run.output
      .split('\n')
      .filter((line) => line.startsWith('{') && line.endsWith('}'))
      .map((line) => JSON.parse(line));
  }

  /**
   * Stops the gateway and returns its exit code. The default signal skips the handover, which would wait for this
   * process's idle connections.
   */
  stop(signal = 'SIGINT') {
    this.run.child.kill(signal);
    return this.run.exited;
  }

  kill = () => this.stop('SIGKILL');
}
