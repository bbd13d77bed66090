// The only use of the AWS SDK's internals. A bare client has no methods, and the command classes cannot be imported
// in a bundle, so commands are made by calling an aggregated client's methods with a `this` of our own.
import { checkPrivateMembers } from '../driver.ts';

export interface Command {
  readonly middlewareStack: { add(middleware: (next: Handler) => Handler, options: object): void };
}

type Handler = (args: { request: HttpRequest }) => Promise<{ output: object; response: HttpResponse }>;

export interface HttpRequest {
  readonly protocol: string;
  readonly hostname: string;
  readonly port?: number;
}

export interface HttpResponse {
  readonly headers: Readonly<Record<string, string | undefined>>;
}

/** Each method of `DynamoDB` or `S3` makes a command, and returns what `this.send` makes of it. */
export async function makeCommand(
  driver: string,
  methods: object,
  op: string,
  input: object,
): Promise<Command> {
  checkPrivateMembers(driver, methods, { [op]: 'function' });
  const method = Reflect.get(methods, op) as (input: object) => Promise<Command>;
  const command = await method.call({ send: (made: Command) => made }, input);
  checkPrivateMembers(driver, command, { 'middlewareStack.add': 'function' });
  return command;
}
