import { QUICK_STATISTICS } from '../../dist/cli/local-broker/local-broker.js';
import { TestBroker } from './broker.js';
import { Postgres, startPooler } from './postgres.js';
import { installPrograms } from './programs.js';
import { ownScratch } from './scratch.js';

/**
 * Starts one broker and one PostgreSQL server for all tests that do not disrupt them. Each test file uses its own vhost
 * and database.
 */
export default async function setUp(project) {
  await installPrograms();
  const removeScratch = ownScratch();
  const [broker, postgres] = await Promise.all([TestBroker.start({ config: QUICK_STATISTICS }), Postgres.start()]);
  const pooler = await startPooler(postgres.url);
  project.provide('postgres', postgres.url);
  project.provide('pooler', pooler.url);
  project.provide('broker', {
    amqpPort: broker.amqpPort,
    managementUrl: broker.managementUrl,
    logFile: broker.logFile,
  });
  return async () => {
    await Promise.all([broker.kill(), postgres.remove(), pooler.stop()]);
    removeScratch();
  };
}
