export type Item = Record<string, { S?: string; N?: string } | undefined>;

export interface DynamoError extends Error {
  code?: string;
  Item?: Item;
  $metadata?: { httpStatusCode?: number };
  $response?: { headers: Record<string, string | undefined> };
}

export interface Command {
  middlewareStack: { add(middleware: (next: Handler) => Handler, options: object): void };
}

type Handler = (request: unknown) => Promise<unknown>;

/** A write's condition did not hold. */
export class ConditionFailure extends Error {
  /** The item that was in the way, if the request asked for it. */
  readonly item: Item | undefined;
  /** The server's `Date` header. */
  readonly date: string | undefined;
  /** An earlier attempt by the SDK got no clear answer, so the write may have been applied after all. */
  readonly isInDoubt: boolean;

  constructor({ message, Item, $response }: DynamoError, isInDoubt: boolean) {
    super(message);
    this.item = Item;
    this.date = $response?.headers.date;
    this.isInDoubt = isInDoubt;
  }
}

/** Whether DynamoDB answered that it has not acted on the request. */
export function isRejection({ $metadata }: DynamoError): boolean {
  const status = $metadata?.httpStatusCode ?? 0;
  return status >= 400 && status < 500;
}

/**
 * Sees each attempt that the SDK makes at one command, and turns a failed condition into a `ConditionFailure`.
 * That also hides it from the SDK, which would repeat it whenever this clock is minutes off.
 */
export function watchAttempts(command: Command): Command {
  let isInDoubt = false;
  const watch = (error: DynamoError): never => {
    if (error.name === 'ConditionalCheckFailedException') throw new ConditionFailure(error, isInDoubt);
    isInDoubt ||= !isRejection(error);
    throw error;
  };
  command.middlewareStack.add((next) => (request) => next(request).catch(watch), {
    step: 'deserialize',
    priority: 'high',
  });
  return command;
}
