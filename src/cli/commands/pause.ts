import type { Command } from 'commander';
import { connect } from '../connect.js';
import { Failure } from '../failures.js';
import { clientCommand } from '../usage.js';

async function setPaused(name: string, paused: boolean, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  const controls = await hopgate.queue(name).setControls({ paused });
  if (controls.paused && !paused)
    throw new Failure("The queue is still paused, because the gateway's CONFIG_FILE pauses it. Change it there.");
  await output.records([controls]);
}

export function addPause(program: Command): void {
  clientCommand(program, 'pause', 'hopgate pause emails')
    .summary('Stop handing out messages from a queue')
    .description('Stop handing out messages from a queue, on every replica. Publishing and running jobs continue.')
    .argument('<QUEUE>')
    .action((name: string, _options: object, command: Command) => setPaused(name, true, command));
}

export function addResume(program: Command): void {
  clientCommand(program, 'resume', 'hopgate resume emails')
    .description('Resume a paused queue')
    .argument('<QUEUE>')
    .action((name: string, _options: object, command: Command) => setPaused(name, false, command));
}
