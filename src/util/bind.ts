// Two ways to make methods survive destructuring, as in `run(async ({ fence }) => …)`.

type Method = (...args: unknown[]) => unknown;

/** Binds these methods to `object` now. They stay ordinary properties, which every mocking library can replace. */
export function bindMethods<T extends object>(object: T, names: readonly (keyof T)[]): void {
  const prototype = Object.getPrototypeOf(object);
  for (const name of names) {
    // Looked up on each call, so that a later spy on the prototype sees it.
    const value: Method = (...args) => prototype[name].apply(object, args);
    Object.defineProperty(object, name, { value, writable: true, configurable: true });
  }
}

/** Binds these methods whenever they are read, which adds nothing to the size of an instance or the time to make it. */
export function bindOnRead<T extends object>(
  { prototype }: { prototype: T },
  names: readonly (keyof T)[],
): void {
  for (const name of names) {
    const method = prototype[name] as Method;
    Object.defineProperty(prototype, name, {
      get() {
        return (...args: unknown[]) => method.apply(this, args);
      },
      set(value) {
        Object.defineProperty(this, name, { value, writable: true, configurable: true });
      },
    });
  }
}
