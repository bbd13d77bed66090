/** The path or URL of the caller's file. Unlike `import.meta` and `__filename`, it works in both builds. */
export function callerFile(): string {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = 2;
    Error.prepareStackTrace = (_, [, caller]) => caller?.getFileName();
    return String(new Error().stack);
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
