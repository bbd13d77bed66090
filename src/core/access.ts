/** A back end's way to its server. Only the `AccessKind` that made it can read it. */
export interface Access {
  readonly kind: string;
  readonly value: unknown;
}

/** Ties one kind of access to its type, so that the compiler checks both the back end and whoever uses it. */
export interface AccessKind<T> {
  readonly wrap: (value: T) => Access;
  /** Returns nothing if `access` is of another kind. */
  readonly unwrap: (access: Access | undefined) => T | undefined;
}

/** Kinds are compared by name, because a back end may come from the other of the ESM and CommonJS builds. */
export function accessKind<T>(kind: string): AccessKind<T> {
  return {
    wrap: (value) => ({ kind, value }),
    unwrap: (access) => (access?.kind === kind ? (access.value as T) : undefined),
  };
}
