import { beforeAll, describe, expect, it } from 'vitest';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { launchBrowser } from '../support/browser.js';
import { makeCertificates } from '../support/certificates.js';
import { read } from '../support/manual.js';
import { startNginx } from '../support/nginx.js';
import { startProgram } from '../support/programs.js';
import { Proxy } from '../support/proxy.js';
import { scratchFile, scratchFolder } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { range, until } from '../support/until.js';
import { STREAM, unique, useWorld } from '../support/world.js';

const API_KEY = 'the-admin-key';
const world = useWorld({ env: { API_KEY, TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' } });
const { file } = makeCertificates();
let browser;
beforeAll(async () => {
  browser = await launchBrowser();
  world.later(() => browser.close());
});

async function newPage() {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  world.later(() => page.close());
  return page;
}

/** Starts each proxy with its example configuration. Only the addresses and the certificate are changed. */
const RECIPES = {
  nginx: (port, upstream) =>
    startNginx(
      port,
      read('examples/proxies/nginx.conf')
        .replace('127.0.0.1:3000', upstream)
        .replace('listen 443', `listen 127.0.0.1:${port}`)
        .replaceAll('/etc/ssl/example', file('server')),
    ),
  Caddy(port, upstream) {
    const config = read('examples/proxies/Caddyfile')
      .replace('127.0.0.1:3000', upstream)
      .replace('\n{', '\n{\nadmin off\nauto_https off')
      .replace('example.com {', `https://:${port} {\nbind 127.0.0.1\ntls ${file('server.pem')} ${file('server.key')}`);
    const home = { XDG_CONFIG_HOME: scratchFolder(), XDG_DATA_HOME: scratchFolder() };
    return startProgram('caddy', ['run', '--config', scratchFile('Caddyfile', config)], port, home);
  },
};

describe.each(Object.keys(RECIPES))('behind %s with the example configuration', (name) => {
  async function deploy() {
    const [[port], link, page] = [await freePorts(1), await Proxy.start(world.gateway.port), await newPage()];
    const proxy = await RECIPES[name](port, `127.0.0.1:${link.port}`);
    world.later(() => (link.close(), proxy.stop('SIGKILL')));
    const { token } = (await world.gateway.post('/v1/tokens', { scopes: ['read:queue/*'] })).body;
    return { base: `https://127.0.0.1:${port}/hopgate`, proxy, link, page, token };
  }

  it('a page can ack with twenty streams open, on names with a slash, and the proxy does not log its token', async () => {
    const { base, proxy, link, page, token } = await deploy();
    const queues = await Promise.all(range(20).map(() => world.amqp.queue(unique('team/ü %2F ?'))));
    for (const queue of queues) await world.amqp.send(queue, 'job');
    await page.goto(`${base}/healthz`);
    const work = async ({ paths, token }) => {
      const streams = paths.map((path) => new EventSource(`v1/queues/${path}/events?access_token=${token}`));
      const events = await Promise.all(streams.map((stream) => new Promise((take) => (stream.onmessage = take))));
      const acks = events.map(({ data }, n) =>
        fetch(`v1/queues/${paths[n]}/ack`, {
          method: 'POST',
          headers: { authorization: `Bearer ${token}` },
          body: JSON.stringify({ receipts: [JSON.parse(data).receipt] }),
        }),
      );
      return (await Promise.all(acks)).map(({ status }, n) => [status, streams[n].readyState]);
    };
    expect(await page.evaluate(work, { paths: queues.map(encodeURIComponent), token })).toEqual(
      Array(20).fill([200, 1]),
    );

    link.close();
    for (const path of [`v1/queues/a/events?access_token=${token}`, 'v1/queues/last?mark'])
      expect(await page.evaluate(async (url) => (await fetch(url)).status, path)).toBe(502);
    await until(() => proxy.output().includes('last?mark'));
    expect(proxy.output()).not.toContain(token.split('.')[2]);
  });

  it('the console and Swagger UI send their key only to URLs under the path prefix', async () => {
    const { base, page } = await deploy();
    const urls = [];
    page.on('request', (request) => request.url().startsWith('https:') && urls.push(request.url()));
    await page.goto(`${base}/`);
    await page.getByText('Connected').first().waitFor();
    await page.goto(`${base}/${name === 'nginx' ? 'docs' : 'docs/'}`);
    const operation = page.locator('.opblock[id$="-listWebhooks"]');
    await operation.locator('.opblock-summary-control').click();
    await page.evaluate((key) => window.ui.preauthorizeApiKey('bearer', key), API_KEY);
    for (const name of ['Try it out', 'Execute']) await operation.getByRole('button', { name }).click();
    expect(await operation.locator('.live-responses-table tbody .response-col_status').textContent()).toContain('200');
    expect(urls.filter((url) => !url.startsWith(`${base}/`))).toEqual([]);
    const { servers } = (await world.gateway.get('/openapi.json')).body;
    expect(new URL(servers[0].url, `${base}/openapi.json`).href).toBe(`${base}/`);
  });
});

it("the example pages recover from a proxy's 503, and miss or repeat no message", async () => {
  const stream = await world.queue(STREAM);
  const { token } = (await world.gateway.post('/v1/tokens', { scopes: ['read:queue/*'] })).body;
  const open = new Set();
  let refused;
  const site = await serve(world, async ({ url, headers }, response) => {
    if (url === '/token') return response.end(JSON.stringify({ token }));
    if (url === '/client.js')
      return response.writeHead(200, { 'content-type': 'text/javascript' }).end(read('dist/client.js'));
    if (url.endsWith('.html')) {
      const page = read(`examples${url}`).replaceAll('http://localhost:3000', site);
      return response.end(page.replace(/stream\('\w+'\)/, `stream('${stream}')`));
    }
    if (!url.startsWith('/v1')) return response.writeHead(404).end();
    if (refused) return (refused.add(headers.referer), response.writeHead(503).end());
    const events = await world.gateway.as(token).events(url);
    events.response.pipe(response.writeHead(200, { 'content-type': 'text/event-stream' }));
    open.add(response.on('close', events.close));
  });
  const pages = [];
  for (const example of ['subscribe', 'reports'])
    await pages[pages.push(await newPage()) - 1].goto(`${site}/${example}.html`);
  const shown = () =>
    Promise.all(pages.map(async (page) => (await page.locator('li').allTextContents()).join().match(/\d/g)));
  await until(() => open.size === 2);
  await world.amqp.send(stream, { title: 1 });
  await expect.poll(shown).toEqual([['1'], ['1']]);

  refused = new Set();
  open.forEach((response) => response.destroy());
  await world.amqp.send(stream, { title: 2 });
  await until(() => refused.size === 2);
  refused = undefined;
  await expect.poll(shown).toEqual([
    ['1', '2'],
    ['1', '2'],
  ]);
});
