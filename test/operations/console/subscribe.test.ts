import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { freePorts } from '../../../dist/cli/local-broker/free-port.js';
import { launchBrowser } from '../../support/browser.js';
import { startNginx } from '../../support/nginx.js';
import { ROOT } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { STREAM, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
let browser;
beforeAll(async () => {
  browser = await launchBrowser();
  world.later(() => browser.close());
});

/** A page that uses no library, as the events guide shows. */
const plainPage = (url, stream) => `<p id="state"></p><ol></ol><script type="module">
  const { token } = await (await fetch('/token')).json();
  const events = new EventSource('${url}/v1/streams/${stream}/events?access_token=' + token);
  events.addEventListener('ready', () => (document.querySelector('p').textContent = 'Live'));
  events.onmessage = ({ data }) =>
    document.querySelector('ol').append(Object.assign(document.createElement('li'), { textContent: JSON.parse(data).body }));
</script>`;

const examplePage = (url, stream) =>
  readFileSync(join(ROOT, 'examples/subscribe.html'), 'utf8')
    .replaceAll('http://localhost:3000', url)
    .replace('history', stream);

/**
 * Starts two replicas behind nginx, and a site on another origin that serves a page and its tokens. Each
 * token is valid for twice as long as the previous one, so one of them lasts long enough even on a busy machine.
 */
async function deploy(pageOf, firstTtlMs) {
  const [sitePort, proxyPort] = await freePorts(2);
  const [site, gatewayUrl] = [`http://127.0.0.1:${sitePort}`, `http://127.0.0.1:${proxyPort}`];
  const settings = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65', CORS_ORIGINS: site };
  const replicas = await Promise.all(range(2).map(() => world.start(settings)));
  const servers = replicas.map(({ port }) => `server 127.0.0.1:${port};`).join(' ');
  const nginx = await startNginx(
    proxyPort,
    `upstream hopgate { ${servers} } server { listen 127.0.0.1:${proxyPort}; location / { proxy_pass http://hopgate; } }`,
  );
  world.later(nginx.stop);

  const stream = await world.queue(STREAM);
  const tokens = [];
  const server = createServer(async ({ url }, response) => {
    if (url !== '/token') return response.setHeader('content-type', 'text/html').end(pageOf(gatewayUrl, stream));
    const ttlMs = firstTtlMs * 2 ** tokens.length;
    const { text } = await replicas[0].post('/v1/tokens', { scopes: [`read:queue/${stream}`], ttlMs });
    tokens.push(text);
    response.end(text);
  });
  await once(server.listen(sitePort, '127.0.0.1'), 'listening');
  world.later(() => server.close().closeAllConnections());

  const page = await browser.newPage();
  world.later(() => page.close());

  await page.goto(site);
  await page.getByText('Live').waitFor();
  let sent = 0;
  const shown = async () => (await page.locator('li').allTextContents()).map(Number);
  /** Publishes messages until the condition is true. Then checks that the page shows each message once, in order. */
  const publishUntil = async (condition) => {
    await until(async () => (await world.amqp.send(stream, sent++), condition()));
    await until(async () => (await shown()).includes(sent - 1));
    expect(await shown()).toEqual(range(sent));
  };
  return { replicas, tokens, shown, publishUntil };
}

const listeners = (gateway) => gateway.metric('hopgate_sse_clients{kind="stream"}');

it.each([
  ['EventSource', 'SIGTERM', plainPage],
  ['EventSource', 'SIGKILL', plainPage],
  ['the client', 'SIGKILL', examplePage],
])(
  'a page with %s behind nginx gets every message once, in order, when its replica receives %s',
  async (_, signal, pageOf) => {
    const { replicas, tokens, shown, publishUntil } = await deploy(pageOf, 600_000);
    await publishUntil(async () => (await shown()).length > 10);
    const [serving, other] = (await listeners(replicas[0])) === 1 ? replicas : replicas.toReversed();
    const stopped = serving.stop(signal);
    await publishUntil(async () => (await listeners(other)) === 1);
    await stopped;
    // The page requested only one token, so it reconnected with the same one.
    expect(tokens).toHaveLength(1);
  },
);

it('the example page renews its token and misses nothing', async () => {
  const { tokens, publishUntil } = await deploy(examplePage, 2000);
  const before = tokens.length;
  await publishUntil(() => tokens.length > before);
});
