import type { Delivery } from '../../broker/consuming/delivery.js';
import { runInSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { type Text, toBuffers } from '../../core/message/text.js';
import { deliveryJson, deliverySteps, type LeaseFields } from '../../core/message/to-delivery.js';

function* renderSteps(deliveries: Delivery[], exactBytes: boolean, leases?: LeaseFields[]): Steps<Text[]> {
  const texts: Text[] = [];
  for (const [index, { message }] of deliveries.entries()) {
    // As bytes at once, since joining and encoding megabytes of text later would be one long step.
    texts.push(toBuffers(yield* deliverySteps(message, exactBytes, leases?.[index])));
    yield;
  }
  return texts;
}

/**
 * The JSON of one client's deliveries: at once if they are small together, and otherwise in slices. They are counted
 * once more meanwhile, since a lease that expires no longer counts its message.
 */
export function render(
  deliveries: Delivery[],
  exactBytes: boolean,
  leases: LeaseFields[] | undefined,
): Text[] | Promise<Text[]> {
  const bytes = deliveries.reduce((sum, delivery) => sum + delivery.bytes, 0);
  if (bytes <= 8 * SMALL_BYTES && deliveries.every((delivery) => delivery.bytes <= SMALL_BYTES))
    return deliveries.map(({ message }, index) => deliveryJson(message, exactBytes, leases?.[index]));
  const { account, channel } = deliveries[0] as Delivery;
  channel.budget.add(account, bytes);
  return runInSlices(renderSteps(deliveries, exactBytes, leases)).finally(() => channel.budget.add(account, -bytes));
}
