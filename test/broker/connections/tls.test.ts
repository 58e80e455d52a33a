import { expect, it } from 'vitest';
import { freePorts } from '../../../dist/cli/local-broker/free-port.js';
import { makeCertificates } from '../../support/certificates.js';
import { runToEnd } from '../../support/gateway.js';
import { useWorld } from '../../support/world.js';

const { file } = makeCertificates();
let port;

async function tlsBroker() {
  [port] = await freePorts(1);
  const ssl = {
    cacertfile: file('ca.pem'),
    certfile: file('server.pem'),
    keyfile: file('server.key'),
    verify: 'verify_peer',
    fail_if_no_peer_cert: false,
  };
  return {
    environment: { RABBITMQ_ENABLED_PLUGINS: 'rabbitmq_management,rabbitmq_auth_mechanism_ssl' },
    config: [
      `listeners.ssl.1 = 127.0.0.1:${port}`,
      ...Object.entries(ssl).map(([name, value]) => `ssl_options.${name} = ${value}`),
    ],
  };
}

const world = useWorld({ env: false, ownBroker: tlsBroker });
const secure = (more) => ({
  AMQP_URL: `amqps://guest:guest@127.0.0.1:${port}/${world.vhost}`,
  AMQP_CA_FILE: file('ca.pem'),
  ...more,
});
const identity = (name) => ({ AMQP_CERT_FILE: file(`${name}.pem`), AMQP_KEY_FILE: file(`${name}.key`) });
const byCertificate = (query = '') =>
  secure({ ...identity('client'), AMQP_URL: `amqps://127.0.0.1:${port}/${world.vhost}${query}` });

async function expectToWork(gateway) {
  const queue = await world.queue();
  await gateway.publish(queue, { body: 'secret' });
  expect(await world.amqp.bodies(queue)).toEqual(['secret']);
}

async function expectRefusal(settings, cause) {
  const gateway = await world.start(settings, { ready: false });
  await expect.poll(() => gateway.logs.find(({ msg }) => msg === 'Cannot connect to the broker')?.cause).toMatch(cause);
  expect(await gateway.isReady()).toBe(false);
}

it('connects over TLS, but only to a broker whose certificate is signed by the configured CA', async () => {
  await expectToWork(await world.start(secure()));
  await expectRefusal(secure({ AMQP_CA_FILE: file('stranger.pem') }), /certificate/);
});

it('uses the default login when the URL has none and the broker does not offer certificate login', async () => {
  await expectToWork(await world.start(byCertificate()));
  await expectRefusal(byCertificate('?auth_mechanism=external'), /enable rabbitmq_auth_mechanism_ssl/);
});

it('presents its client certificate to a broker that requires one', async () => {
  const { config } = world.broker.node;
  config.push(config.pop().replace('false', 'true'));
  config.push('auth_mechanisms.1 = PLAIN', 'auth_mechanisms.2 = EXTERNAL', 'ssl_cert_login_from = common_name');
  await world.broker.kill();
  await world.broker.start();
  await expectToWork(await world.start(secure(identity('client'))));
  await expectRefusal(secure(), /certificate required|closed abruptly|ECONNRESET/);
});

it('logs in with only its certificate, and logs the cause if the broker has no such user', async () => {
  await expectRefusal(byCertificate('?auth_mechanism=external'), /no user for the name in AMQP_CERT_FILE/);
  await world.broker.api('PUT', 'users/client', { password_hash: '', tags: '' });
  await world.broker.api('PUT', `permissions/${world.vhost}/client`, { configure: '.*', write: '.*', read: '.*' });
  const gateway = await world.start(byCertificate());
  await expectToWork(gateway);
  await world.broker.evaluate('rabbit_networking:close_all_user_connections(<<"client">>, "to see it come back")');
  await expect.poll(() => gateway.metric('hopgate_broker_reconnects_total')).toBe(1);
  // A connection that is still in its handshake has the mechanism `none`.
  const mechanismsOverTls = await world.broker.evaluate(
    `lists:usort([binary_to_list(Mechanism) ||
       [{ssl, true}, {auth_mechanism, Mechanism}] <- rabbit_networking:connection_info_all([ssl, auth_mechanism]),
       Mechanism =/= none])`,
  );
  expect(mechanismsOverTls).toBe('["EXTERNAL"]');
  expect(gateway.run.output).not.toContain('Cannot connect');
});

it('refuses to start when the private key does not match the certificate', async () => {
  const { code, output } = await runToEnd(secure({ ...identity('client'), AMQP_KEY_FILE: file('server.key') }));
  expect([code, output]).toEqual([1, expect.stringContaining('AMQP_CERT_FILE and AMQP_KEY_FILE')]);
});
