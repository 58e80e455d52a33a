// A TCP proxy that simulates a distant broker. It delays the data in each direction by 1 ms.
import { connect, createServer } from 'node:net';

const [port, target] = process.argv.slice(2).map(Number);

function relay(from, to) {
  from.on('data', (bytes) => setTimeout(() => to.write(bytes), 1));
  from.on('error', () => {}).on('close', () => setTimeout(() => to.end(), 1));
}

createServer({ noDelay: true }, (client) => {
  const broker = connect({ port: target, host: '127.0.0.1', noDelay: true });
  relay(client, broker);
  relay(broker, client);
}).listen(port, '127.0.0.1');
