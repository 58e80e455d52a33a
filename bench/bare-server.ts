// The baseline for a confirmed publish over HTTP in Node. It has no framework, checks, limits or metrics.
import { createServer } from 'node:http';
import { connect } from 'amqplib';

const [port, url] = process.argv.slice(2);
const channel = await (await connect(url, { noDelay: true })).createConfirmChannel();

createServer((request, response) => {
  const chunks = [];
  request.on('data', (chunk) => chunks.push(chunk));
  request.on('end', () => {
    const { body } = JSON.parse(Buffer.concat(chunks));
    channel.sendToQueue(request.url.slice(1), Buffer.from(JSON.stringify(body)), { persistent: true }, (error) => {
      response.writeHead(error ? 503 : 200, { 'content-type': 'application/json' }).end('{"routed":true}');
    });
  });
}).listen(port, '127.0.0.1');
