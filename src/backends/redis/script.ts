import { createHash } from 'node:crypto';
import { type LockError, transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';
import type { Client, Command } from './driver/client.ts';

/** WAIT blocks its connection, so this is also how long a missing replica holds up each request behind it. */
const REPLICA_WAIT_MS = 500;

export interface Replicated<T> {
  readonly reply: T;
  /** Set if too few replicas confirmed. The script has run on the primary all the same. */
  readonly shortfall?: LockError | undefined;
}

/** A Lua script that returns JSON text, which every driver and protocol version delivers alike. Never a JSON string. */
export class Script<T> {
  readonly #source: string;
  #digest: string | undefined;

  constructor(source: string) {
    this.#source = source;
  }

  /** Runs the script, and waits until `replicas` have what it wrote. */
  run(
    client: Client,
    keys: readonly string[],
    args: readonly string[] = [],
    replicas = 0,
  ): Promise<Replicated<T>> {
    this.#digest ??= createHash('sha1').update(this.#source).digest('hex');
    const operands = [`${keys.length}`, ...keys.map((key) => client.keyArgument(key)), ...args];
    const decode = (reply: unknown): Replicated<T> =>
      replicas === 0 ? { reply: parse(reply) } : decodeWithWait(reply as unknown[], replicas);
    return send(client, ['evalsha', this.#digest, ...operands], replicas).then(decode, (error: unknown) => {
      // A restart, a failover and SCRIPT FLUSH all empty the server's cache of scripts.
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return send(client, ['eval', this.#source, ...operands], replicas).then(decode);
    });
  }
}

/** @see https://redis.io/docs/latest/commands/wait/ */
function send(client: Client, command: Command, replicas: number): Promise<unknown> {
  const firstKey = command[3];
  if (replicas === 0) return client.send(command, firstKey);
  return client.pipeline([command, ['wait', `${replicas}`, `${REPLICA_WAIT_MS}`]], firstKey);
}

function decodeWithWait<T>([reply, count]: unknown[], replicas: number): Replicated<T> {
  if (Number(count) >= replicas) return { reply: parse(reply) };
  const message = `only ${count} of ${replicas} replicas confirmed the write within ${REPLICA_WAIT_MS} ms`;
  return { reply: parse(reply), shortfall: transientError(message) };
}

/** Some clients, such as Upstash's, have parsed the JSON already. */
function parse<T>(reply: unknown): T {
  if (typeof reply === 'string') return JSON.parse(reply);
  return reply instanceof Uint8Array ? JSON.parse(Buffer.from(reply).toString()) : (reply as T);
}
