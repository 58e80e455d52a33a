import { readFileSync } from 'node:fs';

const manifest = JSON.parse(readFileSync(new URL(import.meta.resolve('#package.json')), 'utf8')) as {
  version: string;
};

export const VERSION = manifest.version;
