// Generates the client's types from the OpenAPI document. Usage: npx tsx scripts/client-types.ts
import { writeFileSync } from 'node:fs';
import { CLIENT_TYPES_FILE, clientTypes } from '../test/support/client-types.js';
import { Gateway } from '../test/support/gateway.js';
import { ownScratch } from '../test/support/scratch.js';

const removeScratch = ownScratch();
// The gateway serves the document without a broker, so the URL names a port on which nothing listens.
const gateway = await Gateway.start({ AMQP_URL: 'amqp://127.0.0.1:1' }, { ready: false });
writeFileSync(CLIENT_TYPES_FILE, await clientTypes(await (await fetch(`${gateway.url}/openapi.json`)).json()));
await gateway.kill();
removeScratch();
