// The members of `pg` that its manual does not describe. Each is checked before it is used.

import { invalid } from '../../core/errors.ts';
import { checkPrivateMembers } from '../../kit/driver.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import type { Cancel } from '../../util/clock.ts';
import {
  type BorrowedPgClient,
  type PgClient,
  type PgClientClass,
  type PgWire,
  type Status,
  type TextRow,
  toQuery,
} from './driver.ts';

const KEEPALIVE_MS = 30_000;

/** What a pool does to make a client. */
export interface ClientRecipe {
  create(): PgClient;
  /** Runs the user's connect hooks, which is where a role or a search path is set. */
  afterConnect?(client: PgClient): Promise<void>;
}

interface Pool {
  readonly Client: PgClientClass;
  readonly options: { onConnect?(client: PgClient): unknown };
  emit(event: 'connect', client: PgClient): unknown;
}

export function recipeOfPool(given: unknown): ClientRecipe {
  const pool = given as Pool | undefined;
  if (typeof pool?.Client !== 'function' || !pool.options)
    throw invalid('pool must be a Pool of the pg package');
  return {
    create: () => new pool.Client(pool.options),
    async afterConnect(client) {
      await pool.options.onConnect?.(client);
      pool.emit('connect', client);
    },
  };
}

export function recipeOfClient(given: unknown): ClientRecipe {
  const model = given as PgClient | undefined;
  if (!model?.connectionParameters)
    throw invalid('client must be a Client of the pg package; give a Pool as pool');
  return { create: () => new (model.constructor as PgClientClass)(model.connectionParameters) };
}

/** Makes a client that is ours alone behave the same whatever the user's settings are. */
export function takeOver(client: PgClient): void {
  checkPrivateMembers('pg', client, { connectionParameters: 'object' });
  // The driver's own timeout would abandon a wait that the server then goes on to grant.
  client.connectionParameters.query_timeout = 0;
  client.binary = false;
  if (takesCustomQueries(client))
    checkPrivateMembers('pg', client, {
      'connection.bind': 'function',
      'connection.execute': 'function',
      'connection.sync': 'function',
    });
}

/** Lets the process exit while the client is open. TLS replaces the socket, so call it again after connecting. */
export function configureSocket(client: PgClient): void {
  client.connection?.stream.setKeepAlive?.(true, KEEPALIVE_MS);
  client.connection?.stream.unref?.();
}

export function destroySocket(client: PgClient): void {
  client.connection?.stream.destroy();
}

/** The process id that the server, or a pooler in its place, sent at start-up. The native bindings have none. */
export function startupProcessId(client: Pick<PgClient, 'processID'>): string {
  return String(client.processID);
}

/** Whether the client takes custom queries, which write to its socket themselves. */
export function takesCustomQueries(client: PgClient): boolean {
  return client.connection !== undefined && !client.pipeline;
}

export function isEncrypted(client: PgClient): boolean | undefined {
  return client.connection && client.connection.stream.encrypted === true;
}

export function connectionState(client: BorrowedPgClient): 'new' | 'open' | 'ended' {
  checkPrivateMembers('pg', client, {
    _connecting: 'boolean',
    _connected: 'boolean',
    _ending: 'boolean',
    _queryable: 'boolean',
    'connection.on': 'function',
  });
  if (client._ending || !client._queryable) return 'ended';
  return client._connected || client._connecting ? 'open' : 'new';
}

/** Whether the client has no statement running or queued. */
export function isIdle(client: BorrowedPgClient): boolean {
  return client.readyForQuery === true;
}

/** `listener` is called after the driver's own, which has by then sent any statement that the user had queued. */
export function onReadyForQuery(client: BorrowedPgClient, listener: (status: Status) => void): Cancel {
  const onMessage = ({ status }: { status: Status }): void => listener(status);
  client.connection.on('readyForQuery', onMessage);
  return () => client.connection.off('readyForQuery', onMessage);
}

/** Runs a statement on the user's client without its `binary` and `query_timeout`. */
export function queryWithOurSettings(
  client: BorrowedPgClient,
  statement: Statement,
  callback: Parameters<BorrowedPgClient['query']>[1],
): void {
  const { binary, connectionParameters: parameters } = client;
  const timeout = parameters.query_timeout;
  // The driver reads these during the call and at no other time, so the user never sees them changed.
  client.binary = false;
  parameters.query_timeout = 0;
  client.query(toQuery(statement), callback);
  client.binary = binary;
  parameters.query_timeout = timeout;
}

/**
 * Runs a statement that is already prepared as `name`. An ordinary query has the server describe its columns each
 * time and builds a result from them, which adds about a third to the processor time of an acquire and release.
 */
export function runPrepared(
  client: PgClient,
  name: string,
  statement: Statement,
): Promise<{ rows: TextRow[] }> {
  return new Promise((resolve, reject) => {
    client.query(
      new PreparedQuery(name, statement, (error, result) => (result ? resolve(result) : reject(error))),
    );
  });
}

/** A custom query, in the form that `pg` takes. */
class PreparedQuery {
  /** Tracing libraries wrap this, as they do an ordinary query's. */
  callback: (error: unknown, result?: { rows: TextRow[] }) => void;
  readonly text: string;
  readonly #statement: string;
  readonly #values: (string | null)[];
  readonly #rows: TextRow[] = [];

  constructor(name: string, { text, values = [] }: Statement, callback: PreparedQuery['callback']) {
    this.callback = callback;
    this.text = text;
    this.#statement = name;
    this.#values = values.map((value) => (value === null ? null : String(value)));
  }

  submit(wire: PgWire): void {
    wire.stream.cork?.();
    wire.bind({ statement: this.#statement, values: this.#values });
    wire.execute();
    wire.sync();
    wire.stream.uncork?.();
  }

  handleDataRow({ fields }: { fields: TextRow }): void {
    this.#rows.push(fields);
  }

  handleCommandComplete(): void {}

  handleError(error: unknown): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(null, { rows: this.#rows });
  }
}
