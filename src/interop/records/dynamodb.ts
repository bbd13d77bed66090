import type { ConditionFailure, Item } from '../../backends/dynamodb/attempts.ts';
import type { Send, Table } from '../../backends/dynamodb/client.ts';
import { Remote } from '../../backends/shared/remote.ts';
import type { Clock } from '../../util/clock.ts';

type Write = 'putItem' | 'updateItem' | 'deleteItem';

/** Every look is paid for. */
export const POLL_MS = 250;

/** Another library's table of locks. */
export class Items {
  readonly #remote: Remote<Send>;

  constructor(table: Table, clock: Clock) {
    this.#remote = new Remote(table, clock);
  }

  async get(Key: Item): Promise<Item | undefined> {
    return (await this.#remote.use((send, signal) => send('getItem', { Key, ConsistentRead: true }, signal)))
      .Item;
  }

  /**
   * Gives the failure if the condition did not hold. In the expressions `#name` is the attribute `name`, and
   * `:name` is `values.name`: DynamoDB refuses a name or a value that it is given and that they do not use.
   */
  write(
    op: Write,
    input: { Key?: Item; Item?: Item; ConditionExpression: string; UpdateExpression?: string },
    values: Item,
  ): Promise<ConditionFailure | undefined> {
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
    return this.#remote.use((send, signal) =>
      send(op, request, signal).then(
        () => undefined,
        (error: unknown) => {
          // Not `instanceof`: the back end may come from the other of the ESM and CommonJS builds.
          if ('isInDoubt' in Object(error)) return error as ConditionFailure;
          throw error;
        },
      ),
    );
  }

  close(): Promise<void> {
    return this.#remote.close();
  }
}

/** Whether a write that removes its own condition was applied. The SDK may have repeated it. */
export function wasApplied(failure: ConditionFailure | undefined): boolean {
  return failure?.isInDoubt ?? true;
}
