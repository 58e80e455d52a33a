#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { Signals } from './cli/signals.js';
import { VERSION } from './core/config/version.js';
import { messageOf } from './core/problem/problem.js';
import { StartError } from './core/problem/start-error.js';

const HELP = `Hopgate ${VERSION}, an HTTP gateway for RabbitMQ

Usage
  hopgate                        Serve the broker at AMQP_URL (default amqp://localhost)
  hopgate --local-broker         Start a private RabbitMQ and database, unless AMQP_URL or DATABASE_URL is set
  hopgate key [NAME] [SCOPE...]  Create an API key (admin if no scope is given), and print its entry for CONFIG_FILE
  hopgate --help | --version

Settings come from the environment or from .env in the working directory.
They are listed in docs/reference/settings.md and .env.example.`;

const OPTIONS = {
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
  'local-broker': { type: 'boolean' },
} as const;

function readArguments(): ReturnType<typeof parseArgs<{ options: typeof OPTIONS; allowPositionals: true }>> {
  try {
    return parseArgs({ options: OPTIONS, allowPositionals: true });
  } catch (error) {
    throw new StartError(`${messageOf(error).split('. ')[0]}. See hopgate --help.`);
  }
}

/** Each command is imported only when it runs, so that --help stays fast. */
async function main(): Promise<void> {
  const { values, positionals } = readArguments();
  const [command, ...args] = positionals;
  if (values.help) return console.log(HELP);
  if (values.version) return console.log(VERSION);
  if (command === 'key') return console.log((await import('./cli/key-command.js')).keyCommand(args));
  if (command !== undefined) throw new StartError(`Unknown command "${command}". See hopgate --help.`);
  const signals = new Signals();
  await (await import('./cli/serve.js')).serve(values['local-broker'] ?? false, signals);
}

main().catch((error: unknown) => {
  console.error(
    error instanceof StartError ? `hopgate: ${error.message}` : error instanceof Error ? error.stack : error,
  );
  process.exit(1);
});
