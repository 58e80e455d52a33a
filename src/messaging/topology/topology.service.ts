import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import type { Binding, Declaration, Declarations } from '../../broker/declarations.js';
import { crashedBroker, hasCode } from '../../broker/dialect/broker-errors.js';
import { Probes } from '../../broker/dialect/probes.js';
import { silentChange } from '../../broker/dialect/silent-changes.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { Peers, TOPOLOGY_DELETED } from '../../broker/replicas/peers.js';
import { QueueScans } from '../../broker/scanning/queue-scans.js';
import type { Target } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { DeclaredQueues } from '../../metrics/declared-queues.js';
import { chosenBy, type ExactChoice } from '../browse/browse.dto.js';
import { narrowTo } from '../browse/fingerprints.js';
import { QueueBrowser } from '../browse/queue-browser.js';
import { MessageSelector } from '../browse/scan-pass.js';
import { OrderedQueues } from '../consume/order/ordered-queues.js';
import { StoredControls } from '../controls/stored-controls.js';
import { exchangeDeclaration, queueDeclaration, toBinding } from './to-declaration.js';
import { TopologyAccess } from './topology-access.js';
import type {
  BindingRequest,
  DeletedQueue,
  DeleteQueueQuery,
  ExchangeRequest,
  Named,
  Purged,
  QueueInfo,
  QueueRequest,
} from './topology.dto.js';

@Injectable()
export class TopologyService {
  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    private readonly probes: Probes,
    private readonly access: TopologyAccess,
    private readonly peers: Peers,
    private readonly declared: DeclaredQueues,
    private readonly browser: QueueBrowser,
    private readonly scans: QueueScans,
    private readonly ordered: OrderedQueues,
    private readonly controls: StoredControls,
  ) {
    peers.on<Target>(TOPOLOGY_DELETED, ({ kind, name }) => kind === 'queue' && inspector.noteDeleted(name));
    broker.control.onChange(() => inspector.forgetAll());
  }

  async declareExchange(caller: Caller, name: string, request: ExchangeRequest): Promise<Named> {
    caller.require('configure', 'exchange', name);
    const declaration = exchangeDeclaration(request);
    const exchange: Target = { kind: 'exchange', name };
    this.access.checkOnwardRoutes(caller, exchange, declaration.arguments);
    await this.change(exchange, (declarations) => declarations.declareExchange(name, declaration), request.arguments);
    return { name };
  }

  async declareQueue(caller: Caller, name: string, request: QueueRequest): Promise<QueueInfo> {
    caller.require('configure', 'queue', name);
    const declaration = queueDeclaration(request);
    const bindings = (request.bindings ?? []).map(toBinding);
    const queue: Target = { kind: 'queue', name };
    this.access.checkOnwardRoutes(caller, queue, declaration.arguments);
    for (const binding of bindings) await this.access.checkBinding(caller, queue, binding);
    await this.refuseSilentChange(name, declaration);
    // Check the sources first, so that a misspelt source does not leave a queue with only some of its bindings.
    for (const source of new Set(bindings.map((binding) => binding.source)))
      await this.control.inspect({ kind: 'exchange', name: source });
    const state = await this.change(
      queue,
      async (declarations) => {
        const declared = await declarations.declareQueue(name, declaration);
        for (const binding of bindings) await declarations.bind(queue, binding);
        return declared;
      },
      request.arguments,
    );
    for (const binding of bindings) await this.undoIfForbidden(caller, queue, binding);
    this.inspector.noteDeclared(name, declaration.arguments);
    this.declared.announce(name, declaration.arguments);
    return { name, ...state };
  }

  async inspectExchange(caller: Caller, name: string): Promise<Named> {
    caller.requireInspect('exchange', name);
    await this.control.inspect({ kind: 'exchange', name });
    return { name };
  }

  async inspectQueue(caller: Caller, name: string): Promise<QueueInfo> {
    caller.requireInspect('queue', name);
    const state = await this.control.inspectQueue(name);
    return { name, ...state, held: (await this.ordered.currentlyHeld(name)) || undefined };
  }

  async deleteExchange(caller: Caller, name: string, ifUnused: boolean): Promise<Named> {
    caller.require('configure', 'exchange', name);

    // Check first, because the broker reports success when it is asked to delete an exchange that does not exist.
    await this.inspectExchange(caller, name);
    await this.change({ kind: 'exchange', name }, (declarations) => declarations.deleteExchange(name, ifUnused));
    await this.peers.announce(TOPOLOGY_DELETED, { kind: 'exchange', name });
    return { name };
  }

  async deleteQueue(caller: Caller, name: string, conditions: DeleteQueueQuery): Promise<DeletedQueue> {
    caller.require('configure', 'queue', name);
    await this.control.inspectQueue(name);
    const type = conditions.ifEmpty || conditions.ifUnused ? await this.probes.queueType(name) : 'classic';
    if (type !== 'classic') {
      throw new Problem(
        'wrong-queue-type',
        `The broker cannot delete a ${type} queue conditionally. Leave out ifEmpty and ifUnused.`,
      );
    }
    const held = await (conditions.ifEmpty ? this.ordered.countHeld(name) : this.ordered.currentlyHeld(name));
    if (conditions.ifEmpty && held > 0)
      throw new Problem('topology-conflict', `${quote(name)} is not empty: ${held} messages wait in its look-ahead.`);
    const deleted = await this.change({ kind: 'queue', name }, (declarations) =>
      declarations.deleteQueue(name, conditions),
    );
    await this.controls.remove(name);
    this.inspector.noteDeleted(name);
    await this.peers.announce(TOPOLOGY_DELETED, { kind: 'queue', name });
    return { name, deleted: deleted + held };
  }

  async purge(caller: Caller, name: string, choice: ExactChoice): Promise<Purged> {
    caller.require('configure', 'queue', name);

    if (choice.messageIds ?? choice.fingerprints) {
      const selector: MessageSelector = {
        max: Infinity,
        matches: chosenBy(choice),
        handle: () => Promise.resolve(true),
      };
      return { purged: await this.browser.remove(caller, name, narrowTo(choice.fingerprints, selector), 'purged') };
    }
    // If the type cannot be read, continue. The purge then reports the cause.
    if ((await this.probes.queueType(name).catch(() => undefined)) === 'stream') {
      throw new Problem(
        'wrong-queue-type',
        `${quote(name)} is a stream, which cannot be purged. Its retention removes messages.`,
      );
    }
    const purgeReady = (): Promise<number> =>
      this.change({ kind: 'queue', name }, (declarations) => declarations.purge(name));
    return { purged: await this.scans.withLock(name, () => this.ordered.purge(name, purgeReady)) };
  }

  async bind(caller: Caller, target: Target, request: BindingRequest): Promise<object> {
    caller.require('configure', target.kind, target.name);
    const binding = toBinding(request);
    await this.access.checkBinding(caller, target, binding);
    await this.change(target, (declarations) => declarations.bind(target, binding), request.arguments);
    await this.undoIfForbidden(caller, target, binding);
    return {};
  }

  async unbind(caller: Caller, target: Target, request: BindingRequest): Promise<object> {
    caller.require('configure', target.kind, target.name);
    const binding = toBinding(request);
    await this.access.checkSource(caller, binding);
    // Check first, because the broker reports success for an unbind even if the source or the target does not exist.
    await this.control.inspect(target);
    await this.control.inspect({ kind: 'exchange', name: request.source });
    await this.change(target, (declarations) => declarations.unbind(target, binding));
    return {};
  }

  /**
   * Checks the scopes again after a bind, and removes the binding if they fail. Between the first check and the bind,
   * the source may have been replaced by an exchange that ignores routing keys.
   */
  private async undoIfForbidden(caller: Caller, target: Target, binding: Binding): Promise<void> {
    try {
      await this.access.checkScopes(caller, target, binding);
    } catch (error) {
      if (hasCode(error, 'forbidden'))
        await this.change(target, (declarations) => declarations.unbind(target, binding));
      throw error;
    }
  }

  /**
   * Refuses arguments that a new quorum queue would accept but not honour. An existing queue is exempt, because
   * declaring it again changes nothing.
   */
  private async refuseSilentChange(name: string, { arguments: table = {} }: Declaration): Promise<void> {
    const fieldError = silentChange(table, this.broker.dialect);
    if (!fieldError || (table['x-queue-type'] ?? (await this.probes.defaultQueueType())) !== 'quorum') return;
    if (!(await this.inspector.exists(name))) throw Problem.ofFields([fieldError]);
  }

  /** @param rawArguments the caller's own AMQP arguments, which only the broker can validate */
  private async change<T>(
    target: Target,
    operation: (declarations: Declarations) => Promise<T>,
    rawArguments?: object,
  ): Promise<T> {
    this.broker.requireReady();
    try {
      return await this.control.runIsolated(operation, target);
    } catch (error) {
      throw rawArguments && crashedBroker(error)
        ? Problem.invalid('arguments', 'made the broker fail: check their types and values')
        : error;
    }
  }
}
