import { TestBroker } from './broker.js';
import { accepts } from './programs.js';
import { range, until } from './until.js';

const cookie = 'a-cookie-for-loopback';
const JOIN = [
  'cluster_formation.peer_discovery_backend = classic_config',
  'cluster_formation.classic_config.nodes.1 = hub@localhost',
];

/** Brokers that form one cluster. All of them use the first node's epmd, so never kill only the first node. */
export class Cluster {
  nodes = [];

  async form(size, options = {}) {
    for (const n of range(size)) {
      const joining = n > 0 && { name: `node${n}`, config: JOIN, epmdPort: this.nodes[0].epmdPort };
      this.nodes.push(await TestBroker.create({ name: 'hub', cookie, ...options, ...joining }));
      await this.nodes[n].start();
    }
    return this.nodes;
  }

  /** Starts all nodes concurrently, because after a full outage each node waits for the others. */
  async start() {
    const [hub, ...others] = this.nodes;
    const first = hub.start();
    await until(() => accepts(hub.epmdPort), 'epmd to listen');
    await Promise.all([first, ...others.map((node) => node.start())]);
  }

  kill = () => Promise.all(this.nodes.map((node) => node.kill()));
}
