import type { Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session, SessionOptions } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';
import { BorrowedClient, EMPTY } from './borrowed-client.ts';
import type { BorrowedPgClient } from './driver.ts';
import { CommentLabel } from './label.ts';
import { PING, type ProvenSession } from './proof.ts';
import { batchStatement, briefWaitStatement, isHeld, unlockIfHeldStatement } from './statements.ts';

/** Advisory locks on the user's own client. It never blocks, since the user's statements would wait too. */
export class BorrowedSession implements Session {
  readonly id: string;
  readonly label: CommentLabel;
  readonly #client: BorrowedClient;
  readonly #onLost: SessionOptions['onLost'];

  constructor(client: BorrowedPgClient, proof: ProvenSession, onLost: SessionOptions['onLost']) {
    this.id = proof.id;
    this.label = new CommentLabel(proof.visibleQueryBytes);
    this.#client = BorrowedClient.borrow(client, onLost);
    this.#onLost = onLost;
  }

  async apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const client = this.#client;
    const statement = this.label.addTo(batchStatement(commands));
    const isRelease = commands.every(({ action }) => action === 'unlock');
    const rows = await (isRelease ? client.runUnlessFailed(statement) : client.run(statement));
    if (rows) return commands.map((_, i) => rows[0]?.[0]?.[i] === 't');
    for (const command of commands) this.#unlockLater(command);
    return commands.map(() => true);
  }

  async wait(lock: ServerLock): Promise<boolean> {
    return (await this.apply([{ ...lock, action: 'try' }]))[0] === true;
  }

  async convert(lock: ServerLock, from: Mode): Promise<boolean> {
    try {
      await this.#client.run(briefWaitStatement(lock));
      const [[isGranted] = []] = await this.#client.runEventually(
        this.label.addTo({ text: `SELECT ${isHeld(lock)}` }),
      );
      if (isGranted !== 't') return false;
    } catch (error) {
      this.#unlockLater(lock);
      throw error;
    }
    await this.apply([{ ...lock, mode: from, action: 'unlock' }]);
    return true;
  }

  isQueuedBehindUser(): boolean {
    return !this.#client.isSending;
  }

  /** A query would fix the snapshot of the user's transaction, and no proxy can move an open one to another session. */
  async ping(): Promise<string> {
    const rows = await this.#client.send(this.label.addTo(PING), (status) =>
      status === 'I' ? 'send' : 'skip',
    );
    if (rows) return String(rows[0]?.[0]);
    await this.#client.send(this.label.addTo(EMPTY), () => 'send');
    return this.id;
  }

  async close(): Promise<void> {
    this.#client.giveBack(this.#onLost);
  }

  /** A failed transaction takes no statement, and its rollback may be waiting for our caller. So this does not wait. */
  #unlockLater(lock: ServerLock): void {
    this.#client.runEventually(unlockIfHeldStatement(lock)).catch(ignore);
  }
}
