import { renameSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { stringify } from 'yaml';
import { scratchFile, scratchFolder } from './scratch.js';
import { until } from './until.js';

/** Starts a gateway with a config file. `change` replaces the file as Kubernetes does, by swapping a symlink. */
export async function startReloading(world, config, env) {
  const CONFIG_FILE = join(scratchFolder(), 'config.yaml');
  const write = (content) => {
    const link = join(dirname(CONFIG_FILE), 'next');
    symlinkSync(scratchFile('config.yaml', typeof content === 'string' ? content : stringify(content)), link);
    renameSync(link, CONFIG_FILE);
  };
  write(config);
  const gateway = await world.start({ CONFIG_FILE, ...env });
  const news = () => gateway.logs.filter(({ msg }) => /^(Reloaded CONFIG_FILE|CONFIG_FILE has changed)/.test(msg));
  const change = (content, act = () => write(content)) => {
    const { length } = news();
    act();
    return until(() => news()[length]);
  };
  return { gateway, change };
}
