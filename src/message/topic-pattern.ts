/** As in RabbitMQ, the empty key has no words, while `a..b` has an empty one. */
function wordsOf(text: string): string[] {
  return text === '' ? [] : text.split('.');
}

/** Whether `pattern` spans all of `words`, where `#` spans any number of them. It takes quadratic time at worst. */
function spans(pattern: string[], words: string[], starSpans: (word: string) => boolean): boolean {
  let reached = [true, ...words.map(() => false)];
  for (const part of pattern) {
    const next = [part === '#' && reached[0] === true];
    words.forEach((word, at) => {
      if (part === '#') next.push(next[at] === true || reached[at + 1] === true);
      else next.push(reached[at] === true && (part === '*' ? starSpans(word) : part === word));
    });
    reached = next;
  }
  return reached[words.length] === true;
}

/** Whether a topic exchange would route `routingKey` through a binding with `pattern`. */
export function topicMatches(pattern: string, routingKey: string): boolean {
  return pattern === '#' || spans(wordsOf(pattern), wordsOf(routingKey), () => true);
}

/** True only if every key that `narrow` matches is matched by `wide`. It may miss odd equivalents: `*.#` and `#.*`. */
export function topicCovers(wide: string, narrow: string): boolean {
  return spans(wordsOf(wide), wordsOf(narrow), (word) => word !== '#');
}
