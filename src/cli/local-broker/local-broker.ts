import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { lockFolder, processIn } from '../../core/lifecycle/folder-lock.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { StartError } from '../../core/problem/start-error.js';
import { findRuntime, type Runtime } from './find-runtime.js';
import { freePorts } from './free-port.js';
import { type BrokerPorts, dockerLaunch, installedLaunch, type NodeOptions } from './launch-scripts.js';

// The timeout allows for Docker pulling the image first.
const START_TIMEOUT_MS = 300_000;

/** The console's charts use the broker's statistics, which by default are updated only every 5 s. */
export const QUICK_STATISTICS = [
  'collect_statistics_interval = 1000',
  ...['global.minute', 'basic.minute', 'detailed.10'].map((span) => `management.sample_retention_policies.${span} = 1`),
];

/**
 * If a delayed message expires while the broker restarts, dead-lettering it to the next queue can fail. By default, the
 * broker retries only after 3 minutes.
 */
export const QUICK_DEAD_LETTER_RETRY = '[{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 10000}]}].';

/** A private RabbitMQ that listens on loopback and stops when this process exits. */
export class LocalBroker {
  private child?: ChildProcess;

  private constructor(
    private readonly runtime: Runtime,
    private readonly options: NodeOptions,
    readonly ports: BrokerPorts,
  ) {}

  /** Chooses the ports, which then stay the same across restarts of the broker. */
  static async create(options: NodeOptions, allowDocker = false): Promise<LocalBroker> {
    const runtime = await findRuntime(allowDocker);
    const [amqp = 0, management = 0, distribution = 0, epmd = 0] = await freePorts(4);
    mkdirSync(options.folder, { recursive: true, mode: 0o700 });
    return new LocalBroker(runtime, options, { amqp, management, distribution, epmd });
  }

  get amqpUrl(): string {
    return `amqp://guest:guest@127.0.0.1:${this.ports.amqp}`;
  }

  get managementUrl(): string {
    return `http://127.0.0.1:${this.ports.management}`;
  }

  /** Starts the broker, and returns when it accepts AMQP connections. */
  async start(): Promise<void> {
    const { runtime, options, ports } = this;
    const unlock = await this.lock();
    const { script, environment } =
      runtime.kind === 'docker' ? dockerLaunch(options, ports) : installedLaunch(runtime.server, options, ports);
    const logFile = join(options.folder, 'broker.log');
    const log = openSync(logFile, 'w');
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('RABBITMQ_'));
    const env = { ...Object.fromEntries(inherited), ...environment };
    const child = spawn('/bin/sh', ['-c', script], {
      cwd: options.folder,
      env,
      detached: true,
      stdio: ['pipe', log, log],
    });
    closeSync(log);
    this.child = child.once('exit', () => {
      this.child = undefined;
      rmSync(this.pidFile, { force: true });
      unlock();
    });
    for (const deadline = Date.now() + START_TIMEOUT_MS; !(await this.isServing()); await pause(100)) {
      if (this.child && Date.now() < deadline) continue;
      await this.kill();
      const logTail = readFileSync(logFile, 'utf8').slice(-1500);
      throw new StartError(`The private RabbitMQ did not start. The last lines of ${logFile} are:\n${logTail}`);
    }
  }

  async stop(): Promise<void> {
    if (!this.child) return;
    this.child.stdin?.end();
    await once(this.child, 'exit');
  }

  /** Kills the broker with no clean shutdown, like a power failure. */
  async kill(): Promise<void> {
    if (!this.child?.pid) return;
    process.kill(-this.child.pid, 'SIGKILL');
    await once(this.child, 'exit');
  }

  private get pidFile(): string {
    return join(this.options.folder, 'broker.pid');
  }

  /** Two brokers that share a data folder would corrupt it. */
  private async lock(): Promise<() => void> {
    const { folder } = this.options;
    const inUse = (pid: number): Error =>
      new StartError(
        `A private RabbitMQ already uses ${folder} (process ${pid}). Stop the gateway that started it, ` +
          'or use the AMQP_URL that it printed.',
      );
    // A broker outlives a killed gateway by a few seconds, and with it the gateway's lock.
    const running = processIn(this.pidFile, 'beam');
    if (running) throw inUse(running);
    return lockFolder(join(folder, 'lock'), inUse);
  }

  private async isServing(): Promise<boolean> {
    try {
      const response = await fetch(`${this.managementUrl}/api/health/checks/protocol-listener/amqp`, {
        headers: { authorization: `Basic ${btoa('guest:guest')}` },
        signal: AbortSignal.timeout(2000),
      });
      await response.arrayBuffer();
      return response.ok;
    } catch {
      return false;
    }
  }
}
