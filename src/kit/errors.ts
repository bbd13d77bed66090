import { LockError, permanentError, transientError } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';

/** What drivers put on their errors. Anything may be missing. */
export type DriverError = Error & { readonly [field: string]: unknown };

/** Builds the `LockError` for a driver's error. `server` is the server's name in messages. */
export type Verdict = (cause: DriverError, server: string) => LockError;

/** A test of the error, or a pattern for its message, and what such an error means. */
export type ErrorRule = readonly [matches: RegExp | ((error: DriverError) => unknown), verdict: Verdict];

/** Turns whatever a driver threw into a `LockError`. */
export type Classify = (error: unknown) => LockError;

export interface ErrorRules {
  /** As messages name it: `Redis`, `PostgreSQL`. */
  readonly server: string;
  /** What is particular to this server. The first rule that matches decides. */
  readonly rules: readonly ErrorRule[];
  /** How to trust a private certificate authority. Default: with `NODE_EXTRA_CA_CERTS`. */
  readonly caRemedy?: string | undefined;
  /** Returns the error without the secrets that the driver has put in it. The rules see the result. */
  readonly redact?: ((error: DriverError) => Error) | undefined;
}

/** @see https://nodejs.org/api/tls.html#x509-certificate-error-codes */
const CERTIFICATE_CODE =
  /^(ERR_TLS_CERT|CERT_|UNABLE_TO_(VERIFY|GET_ISSUER)|\w*SELF_SIGNED_CERT|HOSTNAME_MISMATCH)/;
/** For drivers that keep the message and drop the code. */
const CERTIFICATE_MESSAGE =
  /self.signed certificate|unable to (verify the first|get local issuer) certificate|certificate has expired|certificate's altnames/i;
const SOCKET_CODE =
  /^(E(CONN|PIPE|TIMEDOUT|HOST|NET|AI_AGAIN|NOTFOUND|ADDRNOTAVAIL|MFILE|NFILE|SOCKET)|UND_ERR_)/;
const PROGRAMMING_ERROR = /^(Type|Reference|Syntax|Range|URI)Error$/;
const LONGEST_CHAIN = 8;

/** For an `ErrorRule`: marks a failure as temporary, such as a restart. The request is retried. */
export const transient: Verdict = (cause, server) => transientError(`${server} is unavailable`, cause);

/** For an `ErrorRule`: marks a failure as permanent, so it is not retried. `message` should name the remedy. */
export function permanent(message?: string): Verdict {
  return (cause, server) => permanentError(message ?? `${server} refused the request`, cause);
}

/**
 * Sorts errors in the same order on every back end. A rejected certificate is permanent. Then the server's rules
 * apply. Of the rest, a programming error such as a `TypeError` is permanent, and anything else is transient.
 */
export function classifier({ server, rules, caRemedy, redact }: ErrorRules): Classify {
  return (thrown) => {
    if (thrown instanceof LockError) return thrown;
    const raw = toDriverError(thrown);
    const error = toDriverError(redact?.(raw) ?? raw);
    if (isBadCertificate(raw)) {
      const remedy = caRemedy ?? 'name its CA in NODE_EXTRA_CA_CERTS';
      return permanentError(`the certificate of ${server} is not trusted; ${remedy}`, error);
    }
    for (const [matches, verdict] of rules) if (isMatch(matches, error)) return verdict(error, server);
    // `fetch` reports a broken socket as a TypeError.
    if (PROGRAMMING_ERROR.test(raw.name) && !isSocketError(raw))
      return permanentError(`the client of ${server} failed, and may not be a supported one`, error);
    return transient(error, server);
  };
}

/** A test for an `ErrorRule`: whether the error's `code` is one of these. */
export function hasCode(...codes: readonly unknown[]): (error: DriverError) => boolean {
  return ({ code }) => codes.includes(code);
}

/** Whether the error, or one that caused it, says that a connection could not be made or has broken. */
export function isSocketError(error: DriverError): boolean {
  return chainOf(error).some(({ code }) => SOCKET_CODE.test(String(code)));
}

/** The driver's error behind a `LockError`, or else the error itself. */
export function causeOf(error: unknown): DriverError {
  return toDriverError((error instanceof LockError && error.cause) || error);
}

function isMatch(matches: ErrorRule[0], error: DriverError): boolean {
  try {
    return typeof matches === 'function' ? Boolean(matches(error)) : matches.test(messageOf(error));
  } catch {
    // The rule read a field that this error lacks. Throwing here would be an unhandled rejection.
    return false;
  }
}

function isBadCertificate(error: DriverError): boolean {
  return chainOf(error).some(
    ({ code, message }) => CERTIFICATE_CODE.test(String(code)) || CERTIFICATE_MESSAGE.test(message),
  );
}

function chainOf(error: DriverError): DriverError[] {
  const chain = [error];
  for (let { cause } = error; cause && chain.length < LONGEST_CHAIN; cause = chain.at(-1)?.cause)
    chain.push(toDriverError(cause));
  return chain;
}

function toDriverError(thrown: unknown): DriverError {
  return (typeof thrown === 'object' && thrown !== null ? thrown : new Error(String(thrown))) as DriverError;
}
