import type { components } from './openapi.js';

/** The schemas of the gateway's OpenAPI document, by name. The query of a route is named after its operation. */
export type Schemas = components['schemas'];

/** A message to publish. A `Uint8Array` body is published as those bytes. */
export type Message<Body = unknown> = Omit<Schemas['Message'], 'body'> & { body: Body };

export type Delivery<Body = unknown> = Omit<Schemas['Delivery'], 'body'> & { body: Body };

export type LeasedDelivery<Body = unknown> = Delivery<Body> & { receipt: string; leaseExpiresAt: string };

export type PeekedDelivery<Body = unknown> = Delivery<Body> & Pick<Schemas['PeekedDelivery'], 'fingerprint'>;

export type Published = Schemas['Published'];

export interface CallOptions {
  signal?: AbortSignal;
}
