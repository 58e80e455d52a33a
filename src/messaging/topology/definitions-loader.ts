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

/** Applies `DEFINITIONS_FILE` each time the replica connects to the broker, before it becomes ready. */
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

  /**
   * If the broker refuses an entry, logs it and continues. One bad entry must not stop the gateway from serving the
   * rest.
   */
  private async apply(steps: Step[]): Promise<void> {
    const defaultType = await this.probes.defaultQueueType();
    let applied = 0;
    for (const step of steps) {
      // Watch the queue even if the broker refuses the entry. The usual reason is that it exists with other arguments.
      if (step.queue) this.declared.add(step.queue.name, step.queue.argumentsFor(defaultType));
      try {
        await this.control.runIsolated((declarations) => step.apply(declarations, defaultType));
        this.warnOfSilentChange(step, defaultType);
        applied++;
      } catch (error) {
        const problem = Problem.from(error);
        // A transient failure with no refusal from the broker means that the connection was lost. The whole file is
        // applied again after the reconnect.
        if (problem.transient && !problem.cause) throw problem;
        this.log.warn('Skipped an entry of DEFINITIONS_FILE', { entry: step.description, cause: problem.message });
      }
    }
    this.log.info('Applied DEFINITIONS_FILE', { applied, refused: steps.length - applied });
  }

  /**
   * Warns about arguments that a quorum queue accepts but does not honour. The entry is still applied, because an
   * export describes queues as they already exist.
   */
  private warnOfSilentChange(step: Step, defaultType: QueueType): void {
    const table = step.queue?.argumentsFor(defaultType);
    if (!table || (table['x-queue-type'] ?? defaultType) !== 'quorum') return;
    const fieldError = silentChange(table, this.broker.dialect);
    if (fieldError)
      this.log.warn('The broker will not honour an argument in DEFINITIONS_FILE', {
        entry: step.description,
        cause: `${fieldError.field} ${fieldError.message}`,
      });
  }
}
