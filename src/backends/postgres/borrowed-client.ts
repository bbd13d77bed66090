import { type LockError, permanentError, transientError } from '../../core/errors.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import type { Cancel } from '../../util/clock.ts';
import { sharedWeakMap } from '../../util/shared.ts';
import type { BorrowedPgClient, Status, TextRow } from './driver.ts';
import { toLockError } from './errors.ts';
import { connectionState, isIdle, onReadyForQuery, queryWithOurSettings } from './private.ts';

/** Decides what becomes of a statement, at the moment when it could be sent. */
export type SendRule = (status: Status | undefined) => 'send' | 'wait' | 'skip';

interface QueuedStatement {
  readonly statement: Statement;
  readonly rule: SendRule;
  resolve(rows: TextRow[] | undefined): void;
  reject(error: unknown): void;
}

/** A failed transaction answers this too, and it takes no snapshot. */
export const EMPTY: Statement = { text: ';' };

/** Both builds use one queue, or one's delayed unlock could free a lock that the other has taken since. */
const borrowed = () => sharedWeakMap<BorrowedClient>('borrowedPgClients');

/**
 * The user's own client. A statement of ours is sent only while the client has no other, since only then is it
 * known whether the statement would run inside a transaction.
 */
export class BorrowedClient {
  readonly #client: BorrowedPgClient;
  readonly #borrowers = new Set<(cause: unknown) => void>();
  readonly #queue = new Set<QueuedStatement>();
  readonly #stopListening: Cancel;
  #status: Status | undefined;
  #isSending = false;
  #ended: LockError | undefined;

  private constructor(client: BorrowedPgClient) {
    this.#client = client;
    client.on('error', this.#end);
    client.on('end', this.#end);
    this.#stopListening = onReadyForQuery(client, (status) => {
      this.#status = status;
      this.#sendNext();
    });
    // The answer shows whether a transaction is open.
    this.send(EMPTY, () => 'send').catch(this.#end);
  }

  /** One of these is shared by all who borrow the same client, until the last has finished with it. */
  static borrow(client: BorrowedPgClient, onLost: (cause: unknown) => void): BorrowedClient {
    const state = connectionState(client);
    if (state === 'ended') throw endedError();
    if (state === 'new') throw permanentError('the pg client is not connected: call its connect()');
    const shared = borrowed().get(client) ?? new BorrowedClient(client);
    borrowed().set(client, shared);
    shared.addBorrower(onLost);
    return shared;
  }

  get isInTransaction(): boolean {
    return this.#status === 'T' || this.#status === 'E';
  }

  /** Whether a statement of ours is with the server. If not, a late answer is waiting for the user. */
  get isSending(): boolean {
    return this.#isSending;
  }

  addBorrower(onLost: (cause: unknown) => void): void {
    this.#borrowers.add(onLost);
  }

  giveBack(onLost: (cause: unknown) => void): void {
    this.#borrowers.delete(onLost);
    this.#leaveIfDone();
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

  /** Returns `undefined` if the statement was skipped. */
  send(statement: Statement, rule: SendRule): Promise<TextRow[] | undefined> {
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      this.#queue.add({ statement, rule, resolve, reject });
      this.#sendNext();
    });
  }

  #sendNext(): void {
    for (const queued of this.#queue) {
      if (this.#isSending || !isIdle(this.#client)) return;
      const decision = queued.rule(this.#status);
      if (decision === 'wait') continue;
      this.#queue.delete(queued);
      if (decision === 'skip') queued.resolve(undefined);
      else this.#query(queued);
    }
    this.#leaveIfDone();
  }

  #query({ statement, resolve, reject }: QueuedStatement): void {
    this.#isSending = true;
    queryWithOurSettings(this.#client, statement, (error, result) => {
      this.#isSending = false;
      if (error) reject(toLockError(error));
      else resolve(result.rows);
    });
  }

  /** The listeners stay, since the driver reports one disconnection as several errors. */
  readonly #end = (cause?: unknown): void => {
    this.#ended ??= endedError(cause);
    for (const { reject } of this.#queue) reject(this.#ended);
    this.#queue.clear();
    for (const onLost of this.#borrowers) onLost(this.#ended);
  };

  #leaveIfDone(): void {
    const client = this.#client;
    const isNeeded = this.#borrowers.size > 0 || this.#queue.size > 0 || this.#isSending;
    if (isNeeded || this.#ended || borrowed().get(client) !== this) return;
    borrowed().delete(client);
    client.off('error', this.#end);
    client.off('end', this.#end);
    this.#stopListening();
  }
}

/** Permanent, because a client of `pg` cannot connect a second time. */
function endedError(cause?: unknown): LockError {
  return permanentError('the pg client has ended, and only a pool or a URL can connect again', cause);
}
