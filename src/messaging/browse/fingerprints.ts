import { fingerprintOf, isFingerprint } from '../../core/message/fingerprint.js';
import type { MessageSelector } from './scan-pass.js';

export const checkFingerprint = (text: string): string | undefined =>
  isFingerprint(text) ? undefined : 'must be the fingerprint of a peeked message';

/** Narrows a selector to one message for each fingerprint. A fingerprint that is listed twice selects two. */
export function narrowTo(fingerprints: string[] | undefined, selector: MessageSelector): MessageSelector {
  if (!fingerprints) return selector;
  const { max, matches } = selector;
  const wanted = [...fingerprints];
  return {
    ...selector,
    max: Math.min(max, wanted.length),
    // `matches` runs first, because a selector may observe every message.
    matches: (message) => (matches === 'all' || matches(message)) && wanted.includes(fingerprintOf(message)),
    handle: (message) => {
      const index = wanted.indexOf(fingerprintOf(message));
      if (index < 0) return Promise.resolve(false);
      wanted.splice(index, 1);
      return selector.handle(message);
    },
  };
}
