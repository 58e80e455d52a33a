import { dirname, join, posix } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { SchemaSet } from './compile.js';
import { type Draft, draftOf, idOf, visitSchemas } from './drafts.js';

const MAX_FILES = 200;

interface SchemaFile {
  path: string;
  id?: string;
  /** The URL against which the file's references are resolved: its id, or else the address that led to it. */
  base: URL | null;
  references: string[];
}

const toUrl = (address: string, base = 'file:///'): URL | null => URL.parse(address.replace(/#.*/s, ''), base);

/** Collects a schema and the files that it refers to. Nothing is fetched over the network. */
export class SchemaFiles {
  readonly set: SchemaSet;
  private readonly files: SchemaFile[] = [];
  private readonly draft: Draft;

  constructor(
    path: string,
    root: unknown,
    private readonly read: (path: string) => unknown,
  ) {
    this.set = { root: pathToFileURL(path).href, schemas: {} };
    this.draft = draftOf(root);
    this.add(this.set.root, path, root);
  }

  /** Reads the file for an address that the compiler did not find. Returns false if no file corresponds to it. */
  load(address: string): boolean {
    const wanted = toUrl(address);
    const isLoaded = address in this.set.schemas || this.files.some(({ id }) => id === address);
    if (!wanted || isLoaded || this.files.length >= MAX_FILES) return false;
    const path = this.pathOf(wanted);
    if (path !== undefined) this.add(address, path, this.read(path));
    return path !== undefined;
  }

  /** Maps an address by its path relative to a file on the same host. It prefers the file that refers to it. */
  private pathOf(wanted: URL): string | undefined {
    const refers = ({ base, references }: SchemaFile): boolean =>
      references.some((reference) => toUrl(reference, base?.href)?.href === wanted.href);
    const { base, path = '' } =
      [...this.files.filter(refers), ...this.files].find(
        ({ base }) =>
          base?.protocol === wanted.protocol && base.host === wanted.host && wanted.pathname.startsWith('/'),
      ) ?? {};
    if (!base) return undefined;
    const folder = base.pathname.replace(/[^/]*$/, '');
    return join(dirname(path), decodeURIComponent(posix.relative(folder, wanted.pathname)));
  }

  private add(address: string, path: string, schema: unknown): void {
    const references: string[] = [];
    visitSchemas(schema, this.draft, ({ $ref }) => typeof $ref === 'string' && references.push($ref));
    this.set.schemas[address] = schema;
    const id = idOf(schema, draftOf(schema, this.draft))?.replace(/#.*/s, '');
    this.files.push({ path, id, base: toUrl(id || address), references });
  }
}
