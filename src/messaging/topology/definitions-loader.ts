import { Injectable } from '@nestjs/common';
import { Broker } from '../../broker/broker.js';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Control } from '../../broker/control.js';
import { Probes, type QueueType } from '../../broker/dialect/probes.js';
import { silentChange } from '../../broker/dialect/silent-changes.js';
import { Settings } from '../../core/config/settings.js';
import { readSettingFile } from '../../core/input/read-file.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { DeclaredQueues } from '../../metrics/declared-queues.js';
import { parseDefinitions, type Step } from './definitions-file.js';

/** Applies `DEFINITIONS_FILE` after every connect, before the replica is ready. */
@Injectable()
export class DefinitionsLoader {
  constructor(
    private readonly control: Control,
    private readonly log: Log,
    private readonly probes: Probes,
    private readonly broker: Broker,
    private readonly declared: DeclaredQueues,
    settings: Settings,
  ) {
    const path = settings.DEFINITIONS_FILE;
    if (path === undefined) return;
    const { steps, skipped } = readSettingFile('DEFINITIONS_FILE', path, (text) =>
      parseDefinitions(text, vhostOf(settings)),
    );
    if (Object.keys(skipped).length > 0) log.info('Skipped parts of DEFINITIONS_FILE', { skipped });
    broker.prepareWith(() => this.apply(steps));
  }

  /** One entry that the broker refuses must not keep the gateway from serving the rest. */
  private async apply(steps: Step[]): Promise<void> {
    const defaultType = await this.probes.defaultQueueType();
    let applied = 0;
    for (const step of steps) {
      // Even if it is refused: the usual reason is that the queue exists with other arguments.
      if (step.queue) this.declared.add(step.queue.name, step.queue.argumentsFor(defaultType));
      try {
        await this.control.runIsolated((declarations) => step.apply(declarations, defaultType));
        this.warnOfSilentChange(step, defaultType);
        applied++;
      } catch (error) {
        const problem = Problem.from(error);
        // With no word from the broker the connection is gone, and all of this runs again.
        if (problem.transient && !problem.cause) throw problem;
        this.log.warn('Skipped an entry of DEFINITIONS_FILE', { entry: step.what, cause: problem.message });
      }
    }
    this.log.info('Applied DEFINITIONS_FILE', { applied, refused: steps.length - applied });
  }

  /** An export shows queues as they are, so such an entry is applied all the same. */
  private warnOfSilentChange(step: Step, defaultType: QueueType): void {
    const table = step.queue?.argumentsFor(defaultType);
    if (!table || (table['x-queue-type'] ?? defaultType) !== 'quorum') return;
    const fault = silentChange(table, this.broker.dialect);
    if (fault)
      this.log.warn('The broker will not do what an entry of DEFINITIONS_FILE says', {
        entry: step.what,
        cause: `${fault.field} ${fault.message}`,
      });
  }
}
