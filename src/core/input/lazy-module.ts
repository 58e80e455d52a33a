import { createRequire } from 'node:module';

/**
 * Returns a function that loads a module on its first call, so that an unused feature does not slow down startup. Use
 * it in synchronous code, and use `import()` in asynchronous code.
 *
 * @param name a package name, or a file as `#dist/…`
 */
export function lazyModule<Module>(name: string): () => Module {
  let loaded: Module | undefined;
  return () => {
    loaded ??= createRequire(import.meta.resolve('#package.json'))(name) as Module;
    return loaded;
  };
}
