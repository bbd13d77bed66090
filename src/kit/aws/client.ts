import { invalid, transientError } from '../../core/errors.ts';
import { quote } from '../../util/text.ts';
import type { ConnectScope } from '../connector.ts';
import { type DriverPackage, loadDriver } from '../driver.ts';
import type { DriverError } from '../errors.ts';
import { httpUrl, text, type ValuesOf } from '../settings.ts';
import type { Address } from '../url.ts';
import { ConditionFailure, EXPIRED, isRejection, timeOf } from './errors.ts';
import { type Command, type HttpRequest, makeCommand } from './private.ts';

export const AWS_SETTINGS = {
  region: text({ isForConnecting: true }),
  profile: text({ isForConnecting: true }),
  endpoint: httpUrl(),
};

/** The SDK opens 50 sockets at most, and some must be left for renewals. */
export const AWS_MAX_IN_FLIGHT = 32;

/** A client of the AWS SDK, either bare or with a method for each operation. */
export interface SdkClient {
  send(command: never, options: never): Promise<unknown>;
}

/** What is particular to one service. */
export interface AwsService {
  readonly backend: string;
  readonly driver: DriverPackage;
  /** The client class that has methods, and one of them. */
  readonly className: string;
  readonly method: string;
  /** The names of the errors that become a `ConditionFailure`. */
  readonly conditionFailures: RegExp;
}

/** One table or bucket. `Outputs` has the operations in use, and what is read of their answers. */
export interface AwsClient<Outputs> {
  send<Op extends keyof Outputs & string>(
    op: Op,
    input: object,
    signal: AbortSignal,
  ): Promise<Outputs[Op] & { serverTime: number }>;
  /** Where the SDK would send an operation, going by its options, the environment and its files. It sends nothing. */
  endpointOf(op: keyof Outputs & string, input: object): Promise<URL>;
}

type ClientClass = new (config: object) => SdkClient & { destroy(): void };

/** The SDK's options for a URL such as `form`, which is `s3://BUCKET`. */
export function readSdkConfig(
  { region, profile, endpoint }: ValuesOf<typeof AWS_SETTINGS>,
  address: Address | undefined,
  form: string,
): object {
  const { user, password, hosts = [] } = address ?? {};
  if (hosts.length > 1 || hosts[0]?.port !== undefined)
    throw invalid(`the URL must be ${form}; a local server goes in ?endpoint=http://HOST:PORT`);
  if ((user === undefined) !== (password === undefined))
    throw invalid(`keys in the URL must be written ${form.replace('//', '//ACCESS_KEY_ID:SECRET@')}`);
  return { region, profile, endpoint, credentials: user && { accessKeyId: user, secretAccessKey: password } };
}

/** Makes a client of our own. `common` is added to the input of every operation. */
export async function connectAws<Outputs>(
  service: AwsService,
  config: object,
  common: object,
  scope: ConnectScope,
): Promise<AwsClient<Outputs>> {
  const client = new (await loadClass(service))(config);
  scope.onClose(() => client.destroy());
  return wrap(service, client, client, common);
}

/** Uses a user's client. A bare one has no methods, so it needs the SDK to be loadable. */
export function adoptAws<Outputs>(
  service: AwsService,
  given: unknown,
  common: object,
): () => Promise<AwsClient<Outputs>> {
  const client = given as SdkClient;
  const { className, method } = service;
  if (typeof client?.send !== 'function')
    throw invalid(`client must be the AWS SDK's ${className} or ${className}Client, not ${quote(client)}`);
  return async () =>
    wrap(service, client, method in client ? client : (await loadClass(service)).prototype, common);
}

async function loadClass({ backend, driver, className }: AwsService): Promise<ClientClass> {
  return (await loadDriver<Record<string, unknown>>(backend, driver))[className] as ClientClass;
}

function wrap<Outputs>(
  service: AwsService,
  client: SdkClient,
  methods: object,
  common: object,
): AwsClient<Outputs> {
  const commandFor = (op: string, input: object) =>
    makeCommand(service.driver.name, methods, op, { ...common, ...input });
  let hasExpired = false;
  return {
    async send(op, input, abortSignal) {
      const command = watchAttempts(await commandFor(op, input), service.conditionFailures);
      const hadExpired = hasExpired;
      try {
        const output = await client.send(command as never, { abortSignal } as never);
        hasExpired = false;
        return output as never;
      } catch (error) {
        // Credentials can expire in flight, and the SDK then fetches new ones. If it has not, it never will.
        hasExpired = /^ExpiredToken/.test((error as Error).name);
        throw hasExpired && !hadExpired ? transientError(EXPIRED, error) : error;
      }
    },

    async endpointOf(op, input) {
      const command = await commandFor(op, input);
      const answerWithRequest =
        () =>
        async ({ request }: { request: HttpRequest }) => ({
          output: request,
          response: { headers: {} },
        });
      command.middlewareStack.add(answerWithRequest, { step: 'build', priority: 'high' });
      const { protocol, hostname, port } = (await client.send(command as never, {} as never)) as HttpRequest;
      return new URL(`${protocol}//${hostname}${port ? `:${port}` : ''}`);
    },
  };
}

/**
 * Sees each attempt that the SDK makes at one command, adds the server's time to the answer, and turns a failed
 * condition into a `ConditionFailure`. That also stops the SDK from repeating it when this clock is minutes off.
 */
function watchAttempts(command: Command, conditionFailures: RegExp): Command {
  let isInDoubt = false;
  command.middlewareStack.add(
    (next) => async (args) => {
      try {
        const result = await next(args);
        Object.assign(result.output, { serverTime: timeOf(result.response) });
        return result;
      } catch (thrown) {
        const error = thrown as DriverError;
        if (conditionFailures.test(error.name)) throw new ConditionFailure(error, isInDoubt);
        isInDoubt ||= !isRejection(error);
        throw error;
      }
    },
    { step: 'deserialize', priority: 'high' },
  );
  return command;
}
