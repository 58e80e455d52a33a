import type { Command } from 'commander';
import { Hopgate, type HopgateError } from '../client/index.js';
import { EXACT_JSON } from './exact-json.js';
import { UsageError } from './failures.js';
import { quickFetch } from './quick-fetch.js';
import { Output } from './terminal/output.js';

export const DEFAULT_URL = 'http://localhost:3000';

/** Returns the client and the output that the global options describe. */
export function connect(command: Command): { hopgate: Hopgate; output: Output } {
  const { HOPGATE_URL, HOPGATE_KEY } = process.env;
  const options = command.optsWithGlobals<{ url?: string; key?: string; json?: boolean }>();
  const { url = HOPGATE_URL?.trim() || DEFAULT_URL, key = HOPGATE_KEY, json = false } = options;
  try {
    return { hopgate: new Hopgate({ url, key, json: EXACT_JSON, fetch: quickFetch }), output: new Output(json) };
  } catch (error) {
    throw new UsageError(`${(error as HopgateError).detail} Check --url and --key, or HOPGATE_URL and HOPGATE_KEY.`);
  }
}

/** The client waits for a gateway that is away. At the start of a command, the more likely cause is a wrong URL. */
export async function requireGateway(hopgate: Hopgate): Promise<void> {
  await hopgate.ready().catch((error: HopgateError) => error.status === 0 && Promise.reject(error));
}
