const defaultOf = (schema) => schema.default ?? schema['x-default'];

/** Lists everything that the old OpenAPI document offers and the new document does not. */
export function missingFrom(now, before) {
  const missing = [];
  const compared = new Set();
  const resolve = (document, schema) =>
    schema?.$ref ? document.components.schemas[schema.$ref.split('/').at(-1)] : schema;

  /**
   * @param sent whether clients send this schema. If they do, requiring more fields breaks them. If they receive it,
   * guaranteeing fewer fields breaks them.
   */
  function compareSchemas(newer, older, place, sent) {
    // A list may gain a second item type, as long as the original type stays first.
    if (!sent && older?.$ref && newer?.oneOf) return compareSchemas(newer.oneOf[0], older, place, sent);
    if (older?.$ref && compared.has(older.$ref + newer?.$ref + sent)) return;
    if (older?.$ref) compared.add(older.$ref + newer?.$ref + sent);
    const [next, last] = [resolve(now, newer), resolve(before, older)];
    if (!last) return;
    if (!next || next.type !== last.type) return void missing.push(place);
    for (const value of last.enum ?? []) if (next.enum && !next.enum.includes(value)) missing.push(`${place}=${value}`);
    const narrower =
      ['minimum', 'minItems'].some((bound) => next[bound] > (last[bound] ?? -Infinity)) ||
      ['maximum', 'maxItems'].some((bound) => next[bound] < (last[bound] ?? Infinity));
    if (narrower || defaultOf(next) !== defaultOf(last)) missing.push(`${place}: its range or default`);
    const [more, fewer] = sent ? [next, last] : [last, next];
    for (const name of more.required ?? [])
      if (!fewer.required?.includes(name)) missing.push(`${place}.${name}: required`);
    for (const [name, schema] of Object.entries(last.properties ?? {}))
      compareSchemas(next.properties?.[name], schema, `${place}.${name}`, sent);
    compareSchemas(next.items, last.items, `${place}[]`, sent);
    for (const list of ['oneOf', 'anyOf', 'allOf'])
      last[list]?.forEach((schema, n) => compareSchemas(next[list]?.[n], schema, `${place}.${list}`, sent));
  }

  function compareContent(newer, older, place, sent) {
    for (const [type, { schema, examples = {} }] of Object.entries(older?.content ?? {})) {
      // A release that calls an event stream a string describes its framing, which the media type already fixes.
      if (type === 'text/event-stream' && schema.type === 'string' && newer?.content?.[type]) continue;
      compareSchemas(newer?.content?.[type]?.schema, schema, place, sent);
      // The examples of a problem response are keyed by its error codes.
      if (!sent)
        for (const code in examples) if (!newer?.content?.[type]?.examples?.[code]) missing.push(`${place} ${code}`);
    }
  }

  function compareOperations(next, last, place) {
    if (next?.operationId !== last.operationId) return void missing.push(place);
    for (const { name, schema } of last.parameters ?? [])
      compareSchemas(next.parameters.find((each) => each.name === name)?.schema, schema, `${place} ?${name}`, true);
    for (const { name, required } of next.parameters ?? [])
      if (required && !last.parameters.some((each) => each.name === name && each.required))
        missing.push(`${place} ?${name}: required`);
    compareContent(next.requestBody, last.requestBody, `${place} body`, true);
    for (const [status, response] of Object.entries(last.responses))
      compareContent(next.responses[status], response, `${place} ${status}`, false);
  }

  for (const [path, item] of Object.entries(before.paths))
    for (const [method, operation] of Object.entries(item))
      compareOperations(now.paths[path]?.[method], operation, `${method} ${path}`);
  return missing;
}
