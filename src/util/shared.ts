/**
 * Returns the one value of this name in the thread, which every copy of holdfast shares, such as its ESM and CommonJS
 * builds. Other releases may read it, so a change to its shape needs a new name.
 */
export function sharedValue<Value extends object>(name: string, create: () => Value): Value {
  const registry = globalThis as Record<symbol, Value | undefined>;
  const key = Symbol.for(`holdfast.${name}`);
  registry[key] ??= create();
  return registry[key];
}

export function sharedWeakMap<Value>(name: string): WeakMap<object, Value> {
  return sharedValue(name, () => new WeakMap());
}
