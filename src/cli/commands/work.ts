import type { Command } from 'commander';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, statSync } from 'node:fs';
import { sep } from 'node:path';
import type { Readable } from 'node:stream';
import type { HopgateError, LeasedDelivery, WorkOptions } from '../../client/index.js';
import { connect } from '../connect.js';
import { membersOf, sourceOf } from '../exact-json.js';
import { explain, Failure, warn } from '../failures.js';
import { findProgram } from '../local-broker/system-packages.js';
import { interruption } from '../signals.js';
import { type Output, OutputClosed } from '../terminal/output.js';
import { clientCommand, wholeNumber } from '../usage.js';

const FIELDS = [
  ...['exchange', 'routingKey', 'messageId', 'timestamp', 'contentType', 'contentEncoding', 'correlationId', 'replyTo'],
  ...['type', 'appId', 'userId', 'priority', 'ttlMs', 'persistent', 'redelivered', 'deliveryCount', 'attempt'],
  ...['headers', 'dead'],
];

/** An absent field is undefined, so that its variable is not inherited from an outer worker. */
function variablesOf(queue: string, delivery: LeasedDelivery): NodeJS.ProcessEnv {
  const members = membersOf(Buffer.from(sourceOf(delivery)));
  const variables = FIELDS.map((field): [string, string | undefined] => {
    const value = delivery[field as keyof LeasedDelivery];
    // A variable cannot contain NUL.
    const text = typeof value === 'string' ? value.replaceAll('\0', '\ufffd') : members?.get(field)?.toString();
    return [`HOPGATE_${field.replace(/[A-Z]/g, '_$&').toUpperCase()}`, text];
  });
  return { ...process.env, ...Object.fromEntries(variables), HOPGATE_QUEUE: queue };
}

/** A command that cannot start would otherwise use up the attempts of every message. */
function requireProgram(program: string): void {
  const path = program.includes(sep) ? program : (findProgram(program) ?? '');
  try {
    accessSync(path, constants.X_OK);
    if (statSync(path).isFile()) return;
  } catch {
    // It is reported below.
  }
  throw new Failure(
    `Cannot run ${JSON.stringify(program)}. Check its path and permissions. For a shell command, use: sh -c '…'`,
  );
}

/** Runs commands in their own process groups, so that Ctrl-C reaches only the worker and they can finish. */
class Runner {
  private readonly running = new Set<() => void>();

  constructor(
    private readonly words: [string, ...string[]],
    private readonly output: Output,
  ) {
    process.on('exit', () => this.running.forEach((terminate) => terminate()));
  }

  async run(input: Buffer, env: NodeJS.ProcessEnv, signal: AbortSignal): Promise<void> {
    const [program, ...args] = this.words;
    const child = spawn(program, args, {
      env,
      stdio: ['pipe', this.output.isPipe ? 'pipe' : 'inherit', 'inherit'],
      detached: true,
    });
    const terminate = (): void => {
      if (child.pid !== undefined && child.exitCode === null && child.signalCode === null) process.kill(-child.pid);
    };
    this.running.add(terminate);
    signal.addEventListener('abort', terminate);
    // A command does not have to read its input.
    child.stdin?.on('error', () => undefined).end(input);
    const exited = once(child, 'exit').finally(() => this.running.delete(terminate));
    const [, relayed] = await Promise.allSettled([exited, this.relay(child.stdout)]);
    const [code, killedBy] = (await exited) as [number | null, string | null];
    child.stdin?.destroy();
    if (relayed.status === 'rejected') throw relayed.reason;
    if (code !== 0) throw new Error(`${program} ${killedBy ? `was ended by ${killedBy}` : `exited with code ${code}`}`);
  }

  /** If the commands wrote to the pipe themselves, its end would make them fail until every message was dead. */
  private async relay(stdout: Readable | null): Promise<void> {
    for await (const chunk of stdout ?? []) await this.output.write(chunk as Buffer);
  }
}

async function work(name: string, words: [string, ...string[]], options: WorkOptions, command: Command): Promise<void> {
  requireProgram(words[0]);
  const { hopgate, output } = connect(command);
  const [queue, runner, stopping] = [hopgate.queue(name), new Runner(words, output), interruption()];
  // The worker itself would wait for a gateway or a queue that does not exist.
  await queue.get().catch((error: HopgateError) => (error.transient && error.status > 0) || Promise.reject(error));
  if (stopping.aborted) return;
  const about = (delivery: LeasedDelivery): string =>
    `Message ${delivery.messageId ?? 'with no id'}, attempt ${delivery.attempt}`;
  const worker = queue.work(
    (delivery, { signal }) =>
      runner.run(Buffer.from(delivery.body as string, 'base64'), variablesOf(name, delivery), signal),
    {
      ...options,
      encoding: 'base64',
      onError: (error, delivery) => {
        warn(`${delivery ? `${about(delivery)}: ` : ''}${explain(error)}`);
        if (error instanceof OutputClosed) void worker.stop();
      },
      onSettled: (delivery, outcome) => outcome === 'dead' && warn(`${about(delivery)}: moved to ${name}.dead`),
    },
  );
  stopping.addEventListener('abort', () => {
    if (process.stderr.isTTY) warn('Finishing the running jobs. Press Ctrl-C again to end them.');
    void worker.stop();
  });
  // `onError` has already printed the cause.
  await worker.done.catch(() => process.exit(1));
}

export function addWork(program: Command): void {
  clientCommand(
    program,
    'work',
    'hopgate work emails --concurrency 4 -- ./send-email',
    `hopgate work jobs -- sh -c 'cat > "job-$HOPGATE_ATTEMPT.json"'`,
  )
    .summary('Run a command for each message')
    .description(
      'Run a command for each message, with no shell. The body is on its standard input, and the other fields are in ' +
        'variables such as HOPGATE_MESSAGE_ID and HOPGATE_HEADERS. Exit code 0 acks the message, and any other retries ' +
        'it. Ctrl-C lets the running commands finish.',
    )
    .usage('[options] <QUEUE> -- <COMMAND> [ARG...]')
    .argument('<QUEUE>')
    .argument('<COMMAND...>')
    .option('-c, --concurrency <COUNT>', 'run this many commands at once', wholeNumber(1), 1)
    .option('--max-attempts <COUNT>', 'move a message to QUEUE.dead after this many failures', wholeNumber(1), 5)
    .option('--retry-delay-ms <MS>', 'the delay after a failure (default: 1 s, doubling)', wholeNumber(0))
    .option('--lease-ms <MS>', 'the lease, which is renewed while the command runs (default: 30000)', wholeNumber(100))
    .action(work);
}
