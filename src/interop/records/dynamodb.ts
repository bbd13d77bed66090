import type { DynamoAccess, Item, Table } from '../../backends/dynamodb/client.ts';
import { asConditionFailure, type ConditionFailure } from '../../kit/aws/errors.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Clock } from '../../util/clock.ts';

type Write = 'putItem' | 'updateItem' | 'deleteItem';

/** Every request is paid for. */
export const POLL_MS = 250;

/** Another library's table of locks. */
export class Items {
  readonly #connection: LazyClient<Table>;

  constructor({ connector }: DynamoAccess, clock: Clock) {
    this.#connection = new LazyClient(connector, clock);
  }

  async get(Key: Item): Promise<Item | undefined> {
    return (
      await this.#connection.use(({ send }, { signal }) =>
        send('getItem', { Key, ConsistentRead: true }, signal),
      )
    ).Item;
  }

  /**
   * Returns the failure if the condition did not hold. In the expressions `#name` is the attribute `name`, and
   * `:name` is `values.name`: DynamoDB refuses a name or a value that it is given and that they do not use.
   */
  write(
    op: Write,
    input: { Key?: Item; Item?: Item; ConditionExpression: string; UpdateExpression?: string },
    values: Item,
  ): Promise<ConditionFailure<{ Item?: Item }> | undefined> {
    const expressions = `${input.ConditionExpression} ${input.UpdateExpression}`;
    const used = (pattern: RegExp, meaning: (name: string) => unknown): object | undefined => {
      const marks = expressions.match(pattern);
      return marks ? Object.fromEntries(marks.map((mark) => [mark, meaning(mark.slice(1))])) : undefined;
    };
    const request = {
      ...input,
      ExpressionAttributeNames: used(/#\w+/g, (name) => name),
      ExpressionAttributeValues: used(/:\w+/g, (name) => values[name]),
      ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
    };
    return this.#connection.use(({ send }, { signal }) =>
      send(op, request, signal).then(() => undefined, asConditionFailure<{ Item?: Item }>),
    );
  }

  close(): Promise<void> {
    return this.#connection.close();
  }
}

/** Whether a release was applied. If the SDK repeated it, the repeat's failed condition counts as success. */
export function wasApplied(failure: ConditionFailure | undefined): boolean {
  return failure?.isInDoubt ?? true;
}
