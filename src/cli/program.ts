import { Command } from 'commander';
import { VERSION } from '../core/config/version.js';
import { addDeclare } from './commands/declare.js';
import { addLoad } from './commands/load.js';
import { addMove, addRedrive } from './commands/move.js';
import { addPause, addResume } from './commands/pause.js';
import { addDump, addPeek } from './commands/peek.js';
import { addPublish } from './commands/publish.js';
import { addPull } from './commands/pull.js';
import { addQueues } from './commands/queues.js';
import { addTail } from './commands/tail.js';
import { addWork } from './commands/work.js';
import { DEFAULT_URL } from './connect.js';
import { Signals } from './signals.js';
import { escapeText } from './terminal/escape.js';
import { Output } from './terminal/output.js';
import { withExamples } from './usage.js';

const CLIENT_COMMANDS = [
  addPublish,
  addTail,
  addPull,
  addWork,
  addQueues,
  addDeclare,
  addPeek,
  addDump,
  addLoad,
  addMove,
  addRedrive,
  addPause,
  addResume,
];

const SETTINGS_HELP = `
The gateway's settings come from the environment or from .env in the working directory.
They are listed in docs/reference/settings.md and .env.example.`;

async function serve({ localBroker = false }: { localBroker?: boolean }, program: Command): Promise<void> {
  const [unknown] = program.args;
  if (unknown !== undefined) program.error(`Unknown command "${unknown}".`);
  const { url, key } = program.opts<{ url?: string; key?: string }>();
  if ((url ?? key) !== undefined)
    program.error('--url and --key need a command. To configure the gateway itself, set API_KEY, HOST and PORT.');
  const signals = new Signals();
  await (await import('./serve.js')).serve(localBroker, signals);
}

function addServerCommands(program: Command): void {
  withExamples(program.command('key'), 'hopgate key billing read:queue/billing write:exchange/orders')
    .description('Create an API key, and print its entry for CONFIG_FILE')
    .argument('[NAME]', 'the name of the caller', 'admin')
    .argument('[SCOPE...]', 'what the key allows (default: admin)')
    .action(async (name: string, scopes: string[]) =>
      console.log((await import('./key-command.js')).keyCommand(name, scopes)),
    );
  withExamples(program.command('check'), 'AMQP_URL=amqp://broker/shop hopgate check')
    .summary("Test the gateway's settings, broker and stores")
    .description(
      'Validate the settings and their files. Then try the broker, its permissions, the management API and the stores. It changes nothing.',
    )
    .action(async () => (await import('./check.js')).check(new Output(program.opts<{ json?: true }>().json ?? false)));
}

/** The commands that need server code import it only when they run, so that the others start quickly. */
export function createProgram(): Command {
  const program = new Command('hopgate')
    .description(
      `Hopgate ${VERSION}, an HTTP gateway for RabbitMQ.\n` +
        'With no command, it serves the broker at AMQP_URL (default amqp://localhost).',
    )
    .option('--local-broker', 'start a private RabbitMQ and database, unless AMQP_URL or DATABASE_URL is set')
    .option('--url <URL>', `the gateway that a command calls (default: HOPGATE_URL, or ${DEFAULT_URL})`)
    .option('--key <KEY>', 'its API key or token (default: HOPGATE_KEY)')
    .option('--json', 'print JSON lines, as in a pipe, even on a terminal')
    .version(VERSION, '-v, --version', 'print the version')
    .helpOption('-h, --help', 'print this help')
    .showHelpAfterError('See hopgate --help.')
    .configureOutput({
      outputError: (text, write) =>
        write(
          `hopgate: ${text
            .replace(/^error: /, '')
            .split('\n')
            .map(escapeText)
            .join('\n')}`,
        ),
    })
    .exitOverride();
  program.commandsGroup('Commands that call a gateway:');
  for (const add of CLIENT_COMMANDS) add(program);
  program.commandsGroup('Commands for the machine that runs it:');
  addServerCommands(program);
  program.commandsGroup('Help:').helpCommand('help [COMMAND]', 'print the help for a command');
  return withExamples(
    program,
    'hopgate --local-broker',
    'hopgate key billing read:queue/billing',
    'hopgate publish queue/jobs hello',
  )
    .addHelpText('after', SETTINGS_HELP)
    .allowExcessArguments()
    .action(serve);
}
