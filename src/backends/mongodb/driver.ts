// What is used of the `mongodb` package, and of Mongoose.

export type Document = Record<string, unknown>;

export interface Sdk {
  MongoClient: new (url: string) => Client & { connect(): Promise<unknown>; close(): Promise<void> };
}

export interface Client {
  readonly options?: { hosts?: unknown[]; srvHost?: string; tls?: boolean; autoEncryption?: unknown };
  db(name?: string): Db;
  /** From version 6.10. */
  bulkWrite?(models: object[], options: object): Promise<BulkResult>;
}

export interface BulkResult {
  updateResults?: ReadonlyMap<number, { modifiedCount: number; didUpsert: boolean }>;
  deleteResults?: ReadonlyMap<number, { deletedCount: number }>;
}

export interface BulkError extends Error {
  writeErrors?: ReadonlyMap<number, ServerError>;
  writeConcernErrors: ServerError[];
  partialResult?: BulkResult;
}

interface ServerError {
  code: number;
  message: string;
}

export interface Db {
  readonly databaseName: string;
  collection(name: string, options: object): Collection;
  command(command: object, options: object): Promise<Document>;
}

export interface Collection {
  readonly namespace: string;
  findOne(filter: object, options: object): Promise<Document | null>;
  find(filter: object, options: object): { toArray(): Promise<Document[]> };
  findOneAndUpdate(filter: object, update: object, options: object): Promise<{ value: Document | null }>;
  deleteOne(filter: object): Promise<{ deletedCount: number }>;
  createIndex(keys: object, options: object): Promise<unknown>;
  indexes(): Promise<{ key: Document; expireAfterSeconds?: number }[]>;
  watch(pipeline: object[], options: object): ChangeStream;
}

interface ChangeStream {
  readonly closed: boolean;
  once(event: 'resumeTokenChanged', listener: () => void): unknown;
  tryNext(): Promise<Document | null>;
  close(): Promise<void>;
}

export interface Mongoose {
  /** The name of its database. */
  readonly name?: string;
  asPromise(): Promise<unknown>;
  getClient(): Client | undefined;
}
