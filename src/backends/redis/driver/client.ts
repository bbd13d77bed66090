import type { ConnectScope } from '../../../kit/connector.ts';
import type { TlsOptions } from '../../../kit/tls.ts';

/** A command's name in lower case, and its arguments. */
export type Command = readonly [name: string, ...args: string[]];
export type Send = (command: Command) => Promise<unknown>;

/** What holdfast needs of any Redis client. It rejects with the driver's own errors. */
export interface Client {
  /** The `keyPrefix`, which every key on the server starts with. */
  readonly prefix: string;
  /** Whether it is closed, and will not connect by itself. */
  isClosed(): boolean;
  /** Returns `key` as a command must pass it: ioredis adds the prefix itself, and other clients do not. */
  keyArgument(key: string): string;
  /** `key` is the command's first key argument, which picks the node of a Cluster. */
  send(command: Command, key?: string): Promise<unknown>;
  /** Sends the commands together, on one connection. */
  pipeline(commands: readonly Command[], key?: string): Promise<unknown[]>;
  /** Returns a sender for each server that takes writes, for commands that have no key. */
  primaries(): Promise<Send[]>;
  /** Makes a client of one server with the same settings: on a Cluster, of any node. Absent where that cannot be done. */
  duplicateNode?(): Promise<OwnClient>;
}

/** A client that holdfast made. It connects once, and does not keep the process alive. */
export interface OwnClient extends Client {
  /** `onEnd` is called if the connection breaks later. */
  connect(onEnd: () => void): Promise<void>;
  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown>;
  close(): void;
}

/** The user's own client of ioredis or node-redis. */
export interface UserClient {
  readonly isCluster: boolean;
  /** Set for a Sentinel client that does not follow a failover itself. holdfast then uses connections of its own. */
  readonly sentinels?: Sentinels | undefined;
  open(): Client | Promise<Client>;
  /** Makes a client of the same servers with the same settings. */
  duplicate(): Promise<OwnClient>;
  /** Makes a Cluster client ask which node serves each slot. */
  refreshSlots?(): void;
  /** Calls `listener` whenever a Sentinel client may have moved to another primary. Returns the way to stop. */
  onFailover?(listener: () => void): () => void;
}

/** How to reach the Sentinels of one primary, and the server that they name. */
export interface Sentinels {
  /** The name under which they know the primary. */
  readonly service: string;
  readonly addresses: readonly TcpAddress[];
  createSentinel(address: TcpAddress): OwnClient | Promise<OwnClient>;
  createPrimary(address: TcpAddress, scope: ConnectScope): OwnClient | Promise<OwnClient>;
}

export interface TcpAddress {
  readonly host: string;
  readonly port: number;
}

/** All that a driver needs in order to make a client. */
export interface ClientSettings {
  /** The server, or the node through which to find a Cluster. */
  readonly address: TcpAddress | { readonly path: string };
  readonly isCluster?: boolean;
  readonly login: Login;
  readonly database: number;
  readonly tls: TlsOptions | undefined;
  readonly keyPrefix: string;
  /** The URL's parameters that are the driver's own. */
  readonly extras: Readonly<Record<string, unknown>>;
}

export interface Login {
  readonly username?: string | undefined;
  readonly password?: string | undefined;
}

export interface Emitter {
  on(event: string, listener: (...args: never[]) => void): unknown;
  off(event: string, listener: (...args: never[]) => void): unknown;
}
