import { types } from 'node:util';

/** Handles a promise whose failure changes nothing. */
export function ignore(): void {}

export function messageOf(error: unknown): string {
  // A refused connection to a name with several addresses is an AggregateError with no message.
  // Under Jest, Node's own errors come from another context, and fail `instanceof`.
  if (!(error instanceof Error || types.isNativeError(error))) return String(error);
  const { message, errors } = error as Partial<AggregateError> & Error;
  return !message && Array.isArray(errors) ? messageOf(errors[0]) : message;
}
