import { type LockError, permanentError, transientError } from '../../core/errors.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import { type LentPgClient, type Status, type TextRow, toQuery } from './driver.ts';
import { codeOf, SERIALIZATION_FAILURE, toLockError } from './errors.ts';

/** Decides, at the moment when a statement could be sent, what becomes of it. */
export type Admission = (status: Status | undefined) => 'send' | 'wait' | 'skip';

interface Request {
  readonly statement: Statement;
  readonly admit: Admission;
  resolve(rows: TextRow[] | undefined): void;
  reject(error: unknown): void;
}

/** A failed transaction answers this too, and it takes no snapshot. */
const EMPTY: Statement = { text: ';' };

const lent = new WeakMap<LentPgClient, LentClient>();

/**
 * The user's own client. A statement of ours is sent only while the client has no other, since only then is it
 * known whether it would land in a transaction.
 */
export class LentClient {
  readonly #client: LentPgClient;
  readonly #borrowers = new Set<(cause: unknown) => void>();
  readonly #requests: Request[] = [];
  #status: Status | undefined;
  #isSending = false;
  #ended: LockError | undefined;

  private constructor(client: LentPgClient) {
    this.#client = client;
    client.on('error', this.#end);
    client.on('end', this.#end);
    client.connection.on('readyForQuery', this.#onReady);
    this.ping().catch(this.#end);
  }

  /** All who borrow one client share one of these, until the last gives it back. */
  static borrow(client: LentPgClient, onLost: (cause: unknown) => void): LentClient {
    if (client._ending || !client._queryable) throw ended();
    if (!client._connected && !client._connecting)
      throw permanentError('the pg client is not connected: call its connect()');
    const shared = lent.get(client) ?? new LentClient(client);
    lent.set(client, shared);
    shared.#borrowers.add(onLost);
    return shared;
  }

  get isInTransaction(): boolean {
    return this.#status === 'T' || this.#status === 'E';
  }

  /** Whether an answer that is late is waiting for the user, and not for the server. */
  get isOccupied(): boolean {
    return !this.#isSending;
  }

  giveBack(onLost: (cause: unknown) => void): void {
    this.#borrowers.delete(onLost);
    this.#leaveIfDone();
  }

  async ping(): Promise<void> {
    await this.send(EMPTY, () => 'send');
  }

  /** Runs a statement that no rollback can undo, so it may be inside the user's transaction. */
  async run(statement: Statement): Promise<TextRow[]> {
    const rows = await this.runUnlessFailed(statement);
    if (rows) return rows;
    throw transientError(
      'the transaction on the pg client has failed, and it can take no locks until that is rolled back',
    );
  }

  runUnlessFailed(statement: Statement): Promise<TextRow[] | undefined> {
    return this.send(statement, (status) => (status === 'E' ? 'skip' : 'send'));
  }

  /** Runs a statement as soon as the server will take one. */
  async runEventually(statement: Statement): Promise<TextRow[]> {
    return (await this.send(statement, (status) => (status === 'E' ? 'wait' : 'send'))) ?? [];
  }

  /** Gives nothing if the statement was skipped. */
  send(statement: Statement, admit: Admission): Promise<TextRow[] | undefined> {
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      this.#requests.push({ statement, admit, resolve, reject });
      this.#sendNext();
    });
  }

  #sendNext(): void {
    for (const request of [...this.#requests]) {
      if (this.#isSending || !this.#client.readyForQuery) return;
      const verdict = request.admit(this.#status);
      if (verdict === 'wait') continue;
      this.#requests.splice(this.#requests.indexOf(request), 1);
      if (verdict === 'skip') request.resolve(undefined);
      else this.#query(request);
    }
    this.#leaveIfDone();
  }

  #query(request: Request): void {
    const client = this.#client;
    const { binary, connectionParameters: parameters } = client;
    const timeout = parameters.query_timeout;
    this.#isSending = true;
    // The driver reads these during the call and at no other time, so the user never sees them changed.
    client.binary = false;
    parameters.query_timeout = 0;
    client.query(toQuery(request.statement), (error, result) => {
      this.#isSending = false;
      // Where the default isolation is above read committed, this is how a statement loses a race for a row.
      if (codeOf(error) === SERIALIZATION_FAILURE && this.#status === 'I') this.#requests.unshift(request);
      else if (error) request.reject(toLockError(error));
      else request.resolve(result.rows);
    });
    client.binary = binary;
    parameters.query_timeout = timeout;
  }

  /** Called after the driver's own listener, which has by then sent any statement that the user had queued. */
  readonly #onReady = ({ status }: { status: Status }): void => {
    this.#status = status;
    this.#sendNext();
  };

  /** The listeners stay, since the driver reports one death as several errors. */
  readonly #end = (cause?: unknown): void => {
    this.#ended ??= ended(cause);
    for (const { reject } of this.#requests.splice(0)) reject(this.#ended);
    for (const onLost of this.#borrowers) onLost(this.#ended);
  };

  #leaveIfDone(): void {
    const client = this.#client;
    const isNeeded = this.#borrowers.size > 0 || this.#requests.length > 0 || this.#isSending;
    if (isNeeded || this.#ended || lent.get(client) !== this) return;
    lent.delete(client);
    client.off('error', this.#end);
    client.off('end', this.#end);
    client.connection.off('readyForQuery', this.#onReady);
  }
}

/** No outage: a client of `pg` cannot connect a second time. */
function ended(cause?: unknown): LockError {
  return permanentError('the pg client has ended, and only a pool or a URL can connect again', cause);
}
