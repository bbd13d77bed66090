/**
 * Returns the one map of this name in the process, which every copy of holdfast shares, such as its ESM and
 * CommonJS builds. Other releases may read its values, so a change to their shape needs a new name.
 */
export function sharedWeakMap<Value>(name: string): WeakMap<object, Value> {
  const registry = globalThis as Record<symbol, WeakMap<object, Value> | undefined>;
  const key = Symbol.for(`holdfast.${name}`);
  registry[key] ??= new WeakMap();
  return registry[key];
}
