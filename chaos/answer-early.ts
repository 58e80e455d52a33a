// A gateway that is patched to respond before the broker confirms. A chaos run against it must fail, which proves that
// the ledger detects lost messages. It imports the separate modules because the bundle cannot be patched.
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
