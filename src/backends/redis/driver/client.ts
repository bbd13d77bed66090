import type { Host } from '../../../kit/url.ts';

/** A command's name in lower case, and its arguments. */
export type Command = readonly [name: string, ...args: string[]];
export type Send = (command: Command) => Promise<unknown>;

/** A client of either driver, behind one face. Its errors are still the driver's. */
export interface Client {
  /** The `keyPrefix`, which every key on the server starts with. */
  readonly prefix: string;
  readonly isCluster: boolean;
  /** Whether it is closed, and will not connect by itself. */
  isClosed(): boolean;
  /** A key as a command must spell it: one driver adds the prefix itself, and the other does not. */
  spell(key: string): string;
  /** `key` is the command's first key as spelt, and picks the node of a Cluster. */
  send(command: Command, key?: string): Promise<unknown>;
  /** Sends the commands together, on one connection. */
  pipeline(commands: readonly Command[], key?: string): Promise<unknown[]>;
  /** A way to each server that takes writes, for commands that have no key. */
  primaries(): Promise<Send[]>;
  /** Another client with the same settings. With `oneNode`, to any single node of a Cluster. */
  duplicate(oneNode?: boolean): Promise<OwnClient>;
}

/** A client that we made. It connects once, and where the driver allows keeps no process alive. */
export interface OwnClient extends Client {
  connect(onEnd: () => void): Promise<void>;
  subscribe(channel: string, hear: (message: string) => void): Promise<unknown>;
  close(): void;
}

/** Where a URL leads. */
export interface Target {
  readonly kind: 'single' | 'cluster' | 'sentinel';
  /** The server, some nodes of the Cluster, or the Sentinels. */
  readonly hosts: readonly (Host & { readonly port: number })[];
  readonly login: Login;
  readonly database: number;
  readonly tls: Readonly<Record<string, unknown>> | undefined;
  readonly keyPrefix: string;
  /** The name under which the Sentinels know the primary. */
  readonly service: string;
  readonly sentinelLogin: Login;
  /** The parameters that are the driver's own. */
  readonly extras: Readonly<Record<string, unknown>>;
}

export interface Login {
  readonly username: string | undefined;
  readonly password: string | undefined;
}

export interface Emitter {
  on(event: string, listener: (...args: never[]) => void): unknown;
  off(event: string, listener: (...args: never[]) => void): unknown;
}
