// Control characters can move the cursor or set the clipboard, and bidirectional marks can reorder a line.
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const SHORT_FORMS: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Makes text safe to show on a terminal, as one line. */
export function escapeText(text: string): string {
  return text.replace(
    UNSAFE,
    (found) => SHORT_FORMS[found] ?? `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The result is the same JSON value. A literal tab in JSON is always whitespace. */
export function escapeJson(line: string): string {
  return escapeText(line.replaceAll('\t', ' '));
}
