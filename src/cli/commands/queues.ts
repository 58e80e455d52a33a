import type { Command } from 'commander';
import { connect } from '../connect.js';
import { warn } from '../failures.js';
import { clientCommand } from '../usage.js';

async function queues(_options: object, command: Command): Promise<void> {
  const { hopgate, output } = connect(command);
  let page = await hopgate.queues({ limit: 500 });
  if (page.detail) warn(page.detail);
  if (page.items.length === 0 && output.showsTables) warn('There is no queue that you may see.');
  for (;;) {
    await output.records(page.items, ['name', 'type', 'ready', 'unacked', 'consumers']);
    if (page.next === undefined) return;
    page = await hopgate.queues({ limit: 500, cursor: page.next });
  }
}

export function addQueues(program: Command): void {
  clientCommand(program, 'queues', 'hopgate queues', "hopgate queues | jq -r 'select(.ready > 0) | .name'")
    .summary('List the queues')
    .description('List the queues, with their numbers of messages and consumers. The gateway needs MANAGEMENT_URL.')
    .action(queues);
}
