import { call, type Schemas } from '../api/api.js';
import { panel } from '../ui/panel.js';

const show = panel<Schemas['WebhookState']>(
  'webhooks',
  'None. Add webhooks in CONFIG_FILE.',
  ({ state, queue, target, detail, lastResult }) => [
    state === 'running' ? 'good' : 'warn',
    state,
    [`${queue} → ${target}`, detail, lastResult && `last ${lastResult.outcome}, ${lastResult.detail}`],
  ],
);

export const refreshWebhooks = async (): Promise<void> => show(await call((hopgate) => hopgate.webhooks()));
