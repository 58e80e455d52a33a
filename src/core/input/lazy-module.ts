import { createRequire } from 'node:module';

/**
 * Returns a function that loads a module on its first call, so that a feature that is not in use does not slow the
 * start. It is for synchronous code. Asynchronous code uses `import()`.
 *
 * @param name a package, or a file as `#dist/…`
 */
export function lazyModule<Module>(name: string): () => Module {
  let loaded: Module | undefined;
  return () => {
    loaded ??= createRequire(import.meta.resolve('#package.json'))(name) as Module;
    return loaded;
  };
}
