import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { LocalBroker } from '../../dist/cli/local-broker/local-broker.js';
import { scratchFolder } from './scratch.js';
import { until } from './until.js';

/** A running broker's management API. */
export class Management {
  constructor({ amqpPort, managementUrl, logFile }) {
    Object.assign(this, { amqpPort, managementUrl, logFile });
  }

  async api(method, path, body) {
    const headers = {
      authorization: `Basic ${btoa('guest:guest')}`,
      'content-type': 'application/json',
      connection: 'close',
    };
    const response = await fetch(`${this.managementUrl}/api/${path}`, {
      method,
      headers,
      body: body && JSON.stringify(body),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return text && JSON.parse(text);
  }

  url(vhost = '%2F', { login = 'guest:guest', port = this.amqpPort } = {}) {
    return `amqp://${login}@127.0.0.1:${port}/${vhost}`;
  }

  /** Returns whether the broker runs this release or a later one. */
  async since(release) {
    const { rabbitmq_version: version } = await this.api('GET', 'overview');
    return version.localeCompare(release, 'en', { numeric: true }) >= 0;
  }

  async addVhost(settings = {}) {
    const vhost = randomUUID().slice(0, 8);
    await this.api('PUT', `vhosts/${vhost}`, settings);
    return vhost;
  }
}

/** A private RabbitMQ node that a test may kill, restart or put under an alarm. */
export class TestBroker extends Management {
  static async create(options = {}) {
    const node = { folder: scratchFolder(), name: 'hopgate', ...options };
    return new TestBroker(await LocalBroker.create(node), node);
  }

  static async start(options) {
    const broker = await TestBroker.create(options);
    await broker.start();
    return broker;
  }

  constructor(local, node) {
    super({ amqpPort: local.ports.amqp, managementUrl: local.managementUrl, logFile: join(node.folder, 'broker.log') });
    Object.assign(this, { local, node, epmdPort: node.epmdPort ?? local.ports.epmd });
  }

  start = () => this.local.start();
  stop = () => this.local.stop();
  kill = () => this.local.kill();

  /**
   * Evaluates Erlang expressions on the node, and returns the value of the last one as text. It avoids `rabbitmqctl
   * eval`, which boots an Erlang VM and can take a minute while a test generates load.
   */
  async evaluate(expressions) {
    const words = ['-address', `127.0.0.1:${this.local.ports.distribution}`, '-R', '-e'];
    // erl_call reads the Erlang cookie from HOME, so it needs the same HOME as the node.
    const call = promisify(execFile)('erl_call', words, { env: { ...process.env, HOME: this.node.folder } });
    call.child.stdin.end(`${expressions}.\n`);
    const { stdout } = await call;
    const [, value] = /^\{ok, (.*)\}\s*$/s.exec(stdout) ?? [];
    if (value === undefined) throw new Error(`The broker could not evaluate ${expressions}: ${stdout}`);
    return value;
  }

  /** Flushes the list of quorum queues to disk. Otherwise, a kill loses any queue declared in the last second. */
  saveQueueRegistry() {
    return this.evaluate('[dets:sync(Table) || Table <- dets:all()]');
  }

  /** Suspends the processes of these queues, which must run on this node. Returns the function that resumes them. */
  async stall(vhost, ...queues) {
    const names = queues.map((queue) => `<<"${queue}">>`).join();
    const forEach = (action) =>
      this.evaluate(
        `[case rabbit_amqqueue:lookup(rabbit_misc:r(<<"${vhost}">>, queue, Name)) of
            {ok, Queue} -> sys:${action}(amqqueue:get_pid(Queue)); _ -> gone end || Name <- [${names}]]`,
      );
    await forEach('suspend');
    let resumed;
    return () => (resumed ??= forEach('resume'));
  }

  /** Pauses the node's process with SIGSTOP. Returns the function that resumes it. */
  async freeze() {
    const pid = Number(await this.evaluate('list_to_integer(os:getpid())'));
    process.kill(pid, 'SIGSTOP');
    let thawed;
    return () => (thawed ??= process.kill(pid, 'SIGCONT'));
  }

  /**
   * Raises or clears an alarm, and waits until the broker reports the change.
   * @param {'memory' | 'disk'} kind
   */
  async alarm(kind, on) {
    await this.evaluate(
      kind === 'memory'
        ? `vm_memory_monitor:set_vm_memory_high_watermark(${on ? 0.00001 : 0.4})`
        : `rabbit_disk_monitor:set_disk_free_limit("${on ? '1000000GB' : '50MB'}")`,
    );
    const isOn = () =>
      this.api('GET', 'health/checks/local-alarms').then(
        () => false,
        () => true,
      );
    await until(async () => (await isOn()) === on, `the ${kind} alarm to be ${on ? 'on' : 'off'}`);
  }
}
