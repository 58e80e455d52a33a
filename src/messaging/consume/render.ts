import type { Delivery } from '../../broker/consuming/delivery.js';
import { runInSlices, SMALL_BYTES, type Steps } from '../../core/input/steps.js';
import { type Text, toBuffers } from '../../core/message/text.js';
import { deliveryJson, deliverySteps, type LeaseFields } from '../../core/message/to-delivery.js';

function* renderSteps(deliveries: Delivery[], exactBytes: boolean, leases?: LeaseFields[]): Steps<Text[]> {
  const texts: Text[] = [];
  for (const [index, { message }] of deliveries.entries()) {
    // Convert to bytes now, because joining and encoding megabytes of text later would block the event loop.
    texts.push(toBuffers(yield* deliverySteps(message, exactBytes, leases?.[index])));
    yield;
  }
  return texts;
}

/**
 * Renders one client's deliveries as JSON: synchronously if they are small, and otherwise in slices. While the slices
 * run, the deliveries are charged to the budget a second time, because a lease that expires stops counting its message.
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
