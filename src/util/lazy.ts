/** Returns a function that calls `create` on first use and shares the result. After a failure it calls it again. */
export function lazy<T>(create: () => Promise<T>): () => Promise<T> {
  let result: Promise<T> | undefined;
  return () => {
    result ??= create().catch((error: unknown) => {
      result = undefined;
      throw error;
    });
    return result;
  };
}
