// The page imports /client.js, which is at this path relative to its own files.
export * from '../../client/index.js';
