import { fileURLToPath } from 'node:url';

/**
 * The path of the caller's file. Unlike `import.meta` and `__filename`, it works in both builds.
 * Never write `return callerFile()`: Bun drops the caller's frame in a tail call.
 */
export function callerFile(): string {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = 2;
    Error.prepareStackTrace = (_, [, caller]) => caller?.getFileName();
    const name = String(new Error().stack);
    return name.startsWith('file:') ? fileURLToPath(name) : name;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
