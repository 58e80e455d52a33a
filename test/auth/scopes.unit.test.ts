import fc from 'fast-check';
import { expect, it } from 'vitest';
import { matchesName, parseScope, scopeCovers } from '../../dist/auth/scope.js';
import { topicCovers, topicMatches } from '../../dist/core/message/topic-pattern.js';
import { key, pattern, seed } from './patterns.js';

it('lets one pattern cover another only if it matches every key that the other matches', () => {
  const keys = fc.sample(key, { seed, numRuns: 400 });
  const sound = fc.property(pattern, pattern, (wide, narrow) => {
    expect(topicCovers(narrow, narrow)).toBe(true);
    if (topicCovers(wide, narrow))
      expect(keys.filter((text) => topicMatches(narrow, text) && !topicMatches(wide, text))).toEqual([]);
  });
  fc.assert(sound, { seed, numRuns: 2000 });
});

it('treats * in a name as any text, and lets a scope cover only the names that it matches', () => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength: 5 });
  const glob = text('a', 'b', '*', '%2A');
  const names = fc.sample(text('a', 'b', '*'), { seed, numRuns: 200 });
  const sound = fc.property(glob, glob, (...globs) => {
    const [wide, narrow] = globs.map((name) => parseScope(`read:queue/${name}`));
    const model = new RegExp(`^${globs[0].replaceAll('*', '.*').replaceAll('%2A', '\\*')}$`);
    expect(names.filter((name) => matchesName(wide, name))).toEqual(names.filter((name) => model.test(name)));
    if (scopeCovers(wide, narrow))
      expect(names.filter((name) => matchesName(narrow, name) && !model.test(name))).toEqual([]);
  });
  fc.assert(sound, { seed, numRuns: 1000 });
});

it('matches a dead queue by wildcard only if its source queue matches, and no narrower scope bypasses that', () => {
  const names = ['shop', 'shop.dead', 'shop.jobs', 'shop.jobs.dead', 'other.dead', 'shop.dead.dead'];
  const matched = (glob) => names.filter((name) => matchesName(parseScope(`read:queue/${glob}`), name));
  expect(matched('shop.*')).toEqual(['shop.jobs', 'shop.jobs.dead', 'shop.dead.dead']);
  expect([matched('*'), matched('shop.dead'), matched('*r.dead')]).toEqual([names, ['shop.dead'], ['other.dead']]);
  const glob = fc.string({ unit: fc.constantFrom('shop', '.', '*', '.dead', 'dead', 'd'), minLength: 1, maxLength: 4 });
  const sound = fc.property(glob, glob, (wide, narrow) => {
    if (scopeCovers(parseScope(`read:queue/${wide}`), parseScope(`read:queue/${narrow}`)))
      expect(matched(wide)).toEqual(expect.arrayContaining(matched(narrow)));
  });
  fc.assert(sound, { seed, numRuns: 5000 });
});
