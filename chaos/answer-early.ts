// A gateway that answers before the broker confirms, as many bridges do. It runs the modules, since the bundle cannot be patched.
// A chaos run must then fail. If it passes, it proves nothing.
import { Publisher } from '../dist/broker/publishing/publisher.js';
import { serve } from '../dist/cli/serve.js';
import { Signals } from '../dist/cli/signals.js';

const { send } = Publisher.prototype;

Publisher.prototype.send = async function (messages, sender) {
  if (messages[0].exchange !== 'chaos') return send.call(this, messages, sender);
  this.check(messages);
  send.call(this, messages, sender).catch(() => {});
  return messages.map(({ routingKey }) => (routingKey === 'unbound' ? 'unroutable' : 'routed'));
};

await serve(false, new Signals());
