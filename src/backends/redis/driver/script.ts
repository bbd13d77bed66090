import { createHash } from 'node:crypto';
import { type LockError, transientError } from '../../../core/errors.ts';
import { messageOf } from '../../../util/errors.ts';
import type { Client, Command } from './client.ts';

/** WAIT blocks its connection, so this is also how long a missing replica holds up each request behind it. */
const REPLICA_WAIT_MS = 500;

export interface Replicated<T> {
  readonly reply: T;
  /** Set if too few replicas confirmed. The script has run on the primary all the same. */
  readonly shortfall?: LockError | undefined;
}

/** A Lua script that returns JSON text, which every driver and protocol version gives back alike. */
export class Script<T> {
  readonly #source: string;
  #digest: string | undefined;

  constructor(source: string) {
    this.#source = source;
  }

  async run(client: Client, keys: readonly string[], args: readonly string[] = []): Promise<T> {
    return JSON.parse(
      String(await this.#call(client, keys, args, (command, key) => client.send(command, key))),
    );
  }

  /** As `run`, and waits until `replicas` have what the script wrote. */
  async runReplicated(
    client: Client,
    keys: readonly string[],
    args: readonly string[],
    replicas: number,
  ): Promise<Replicated<T>> {
    if (replicas === 0) return { reply: await this.run(client, keys, args) };
    const wait: Command = ['wait', `${replicas}`, `${REPLICA_WAIT_MS}`];
    const [text, count] = await this.#call(client, keys, args, (command, key) =>
      client.pipeline([command, wait], key),
    );
    const message = `only ${count} of ${replicas} replicas confirmed the write within ${REPLICA_WAIT_MS} ms`;
    return {
      reply: JSON.parse(String(text)),
      shortfall: Number(count) >= replicas ? undefined : transientError(message),
    };
  }

  /** A restart, a failover and SCRIPT FLUSH all empty the server's cache of scripts. */
  #call<Reply>(
    client: Client,
    keys: readonly string[],
    args: readonly string[],
    send: (command: Command, key: string | undefined) => Promise<Reply>,
  ): Promise<Reply> {
    this.#digest ??= createHash('sha1').update(this.#source).digest('hex');
    const spelt = keys.map((key) => client.spell(key));
    const call = (name: string, script: string): Promise<Reply> =>
      send([name, script, `${keys.length}`, ...spelt, ...args], spelt[0]);
    return call('evalsha', this.#digest).catch((error: unknown) => {
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return call('eval', this.#source);
    });
  }
}
