import { randomBytes } from 'node:crypto';
import { ADDRESS_LENGTH } from '../../../broker/replicas/replica-queue.js';

const SECRET_LENGTH = 24;
const SHAPE = new RegExp(`^[\\w-]{${ADDRESS_LENGTH}}\\.[\\w-]{${SECRET_LENGTH}}$`);

let randomText = '';
let used = 0;

/** A receipt consists of the address at which other replicas can reach this one, and 144 random bits. */
export function newReceipt(address: string): string {
  if (used === randomText.length) {
    randomText = randomBytes((SECRET_LENGTH * 3 * 256) / 4).toString('base64url');
    used = 0;
  }
  used += SECRET_LENGTH;
  return `${address}.${randomText.slice(used - SECRET_LENGTH, used)}`;
}

export function addressOf(receipt: string): string | undefined {
  return SHAPE.test(receipt) ? receipt.slice(0, ADDRESS_LENGTH) : undefined;
}
