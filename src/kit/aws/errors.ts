import type { Finding } from '../../core/contracts.ts';
import { isTransient, transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';
import { causeOf, type DriverError, type ErrorRule, permanent } from '../errors.ts';
import type { HttpResponse } from './private.ts';

export const EXPIRED =
  'the AWS session has expired; log in again, or use credentials that the SDK can refresh';
const THROTTLED =
  /^(ProvisionedThroughputExceeded|Throttl|(Request)?LimitExceeded|SlowDown|TooManyRequests|\w+Conflict|OperationAborted)/;
const BAD_CREDENTIALS =
  /^((Credentials|Token)Provider|UnrecognizedClient|Invalid(Signature|ClientTokenId|AccessKeyId|Token)|SignatureDoesNotMatch)/;

/** A request's condition did not hold. */
export class ConditionFailure<Answer = unknown> extends Error {
  /** The SDK's error, which has the members of the service's answer. */
  readonly answer: Answer;
  readonly serverTime: number;
  /** An earlier attempt by the SDK got no clear answer, so the write may have been applied after all. */
  readonly isInDoubt: boolean;

  constructor(error: DriverError, isInDoubt: boolean) {
    super(error.message);
    this.answer = error as Answer;
    this.serverTime = timeOf(error.$response as HttpResponse | undefined);
    this.isInDoubt = isInDoubt;
  }
}

/** Returns the error if it is a failed condition, and throws it otherwise. */
export function asConditionFailure<Answer>(error: unknown): ConditionFailure<Answer> {
  // Not `instanceof`: the back end may come from the other of the ESM and CommonJS builds.
  if ('isInDoubt' in Object(error)) return error as ConditionFailure<Answer>;
  throw error;
}

/** As `asConditionFailure`, but it also throws unless the write certainly was not applied. */
export function asConflict<Answer>(error: unknown): ConditionFailure<Answer> {
  const failure = asConditionFailure<Answer>(error);
  if (!failure.isInDoubt) return failure;
  throw transientError('the SDK repeated a write, and its first attempt may have been applied');
}

/** The `Date` header, which counts whole seconds, as epoch milliseconds. */
export function timeOf(response: HttpResponse | undefined): number {
  return Date.parse(response?.headers.date ?? '');
}

/** Whether the service answered that it has not acted on the request. */
export function isRejection(error: DriverError): boolean {
  return statusOf(error) >= 300 && statusOf(error) < 500;
}

export function hasName(pattern: RegExp): (error: DriverError) => boolean {
  return ({ name }) => pattern.test(name);
}

/** The rules that every AWS service shares. `resource` is as messages name it: `the S3 bucket "locks"`. */
export function awsErrors(resource: string): ErrorRule[] {
  const policy = 'attach the policy that `holdfast schema` prints';
  return [
    [hasName(/^AccessDenied/), permanent(`access to ${resource} was denied; ${policy}`)],
    [hasName(/^ExpiredToken/), permanent(EXPIRED)],
    [
      hasName(BAD_CREDENTIALS),
      permanent('the AWS credentials are missing or wrong; check AWS_PROFILE or AWS_ACCESS_KEY_ID'),
    ],
    [/region is missing/i, permanent('no AWS region is set; add ?region= to the URL, or set AWS_REGION')],
    [
      (error) => THROTTLED.test(error.name) || statusOf(error) === 429,
      (cause) => transientError(`${resource} is throttling requests`, cause),
    ],
    [
      (error) => isRejection(error) && statusOf(error) !== 408 && error.name !== 'RequestTimeout',
      permanent(`${resource} refused the request`),
    ],
  ];
}

/** For `catch`: returns `value` after the named error, and throws any other. */
export function onError<T>(name: string, value: T): (error: Error) => T {
  return (error) => {
    if (error.name !== name) throw error;
    return value;
  };
}

/** For `catch` after one of doctor's checks, which need permissions that locks do not. */
export function notChecked(check: string, action: string): (error: unknown) => Finding {
  return (error) => ({
    check,
    level: 'warning',
    message: `not checked: ${messageOf(causeOf(error))}`,
    ...(!isTransient(error) && { remedy: `allow ${action} to check it` }),
  });
}

function statusOf({ $metadata }: DriverError): number {
  return Object($metadata).httpStatusCode ?? 0;
}
