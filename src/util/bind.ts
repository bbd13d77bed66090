type Method = (...args: unknown[]) => unknown;

/** Makes these methods survive destructuring. They stay ordinary properties, which every mocking library can replace. */
export function bindMethods<T extends object>(object: T, names: readonly (keyof T)[]): void {
  const prototype = Object.getPrototypeOf(object);
  for (const name of names) {
    // Looked up on each call, so that a later spy on the prototype sees it.
    const value: Method = (...args) => prototype[name].apply(object, args);
    Object.defineProperty(object, name, { value, writable: true, configurable: true });
  }
}
