import { loadDriver } from '../../kit/driver.ts';

const PACKAGE = {
  name: 'node-zookeeper-client',
  minVersion: '1.1',
  bundled: () => import('node-zookeeper-client' as string),
};

/** 64-bit numbers are big-endian bytes. */
export interface Stat {
  readonly czxid: Uint8Array;
  readonly mzxid: Uint8Array;
  readonly mtime: Uint8Array;
}

type Callback<Results extends unknown[]> = (error: unknown, ...results: Results) => void;

/** The driver's single writes may be retried behind our back, and its transactions never are. */
export interface Transaction {
  create(path: string, data: Uint8Array, acl: unknown[] | undefined, mode: number): Transaction;
  setData(path: string, data: Uint8Array): Transaction;
  remove(path: string): Transaction;
  check(path: string): Transaction;
  commit(callback: Callback<[{ stat?: Stat }[]]>): void;
}

export interface State {
  readonly name: string;
}

export interface Change {
  readonly name: string;
  readonly path: string;
}

export interface Client {
  connect(): void;
  close(): void;
  addAuthInfo(scheme: string, auth: Uint8Array): void;
  getState(): State;
  getSessionTimeout(): number;
  on(event: 'state', listener: (state: State) => void): unknown;
  removeListener(event: 'state', listener: (state: State) => void): unknown;
  transaction(): Transaction;
  getChildren(path: string, callback: Callback<[string[]]>): void;
  getData(
    path: string,
    watcher: ((event: Change) => void) | undefined,
    callback: Callback<[Uint8Array | undefined, Stat]>,
  ): void;
}

export interface Driver {
  createClient(hosts: string, options: { sessionTimeout: number }): Client;
  ACL: new (permissions: number, id: unknown) => unknown;
  Id: new (scheme: string, id: string) => unknown;
}

export const DEFAULT_PORT = 2181;
export const [PERSISTENT, EPHEMERAL] = [0, 1];

export function load(): Promise<Driver> {
  return loadDriver<Driver>('zookeeper', PACKAGE);
}

export function toBigInt(bytes: Uint8Array): bigint {
  return Buffer.from(bytes).readBigInt64BE();
}
