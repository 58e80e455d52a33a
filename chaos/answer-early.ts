// Loaded into a gateway with --import, it makes that gateway answer before the broker confirms, as many bridges do.
// A chaos run must then fail. If it passes, it proves nothing.
import { Publisher } from '../dist/broker/publishing/publisher.js';

const { send } = Publisher.prototype;

Publisher.prototype.send = async function (messages, sender) {
  if (messages[0].exchange !== 'chaos') return send.call(this, messages, sender);
  this.check(messages);
  send.call(this, messages, sender).catch(() => {});
  return messages.map(({ routingKey }) => (routingKey === 'unbound' ? 'unroutable' : 'routed'));
};
