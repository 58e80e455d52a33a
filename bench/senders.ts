// Publishes to one queue through a gateway until the parent process sends a message.
import { once } from 'node:events';
import { Client } from '../test/support/gateway.js';
import { Senders } from '../test/support/senders.js';

const [url, queue, options] = process.argv.slice(2);
const senders = new Senders(new Client(url), `/v1/queues/${queue}/publish`, JSON.parse(options));
process.send('started');
await once(process, 'message');
await senders.stop();
process.send({ refused: senders.count('429 overloaded no'), maybe: senders.count('maybe') }, () => process.exit());
