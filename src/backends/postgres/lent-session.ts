import type { Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';
import type { LentClient } from './lent-client.ts';
import { grabStatement, holdsStatement, stepsStatement } from './statements.ts';

/** Advisory locks on the user's own client. It never blocks, since the user's statements would wait too. */
export class LentSession implements Session {
  readonly id = '';
  readonly #client: LentClient;
  readonly #onClosed: () => void;

  constructor(client: LentClient, onClosed: () => void) {
    this.#client = client;
    this.#onClosed = onClosed;
  }

  async apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const statement = stepsStatement(commands);
    const isRelease = commands.every(({ action }) => action === 'unlock');
    const rows = await (isRelease ? this.#client.runUnlessFailed(statement) : this.#client.run(statement));
    // A failed transaction takes no statement, and its rollback may be waiting for this call. So that is not awaited.
    if (!rows) this.#client.runEventually(statement).catch(ignore);
    return commands.map((_, i) => !rows || rows[0]?.[0]?.[i] === 't');
  }

  async wait(lock: ServerLock): Promise<boolean> {
    return (await this.apply([{ ...lock, action: 'try' }]))[0] === true;
  }

  async convert(lock: ServerLock, from: Mode): Promise<boolean> {
    try {
      await this.#client.run(grabStatement(lock));
      const [[isHeld] = []] = await this.#client.runEventually(holdsStatement(lock));
      if (isHeld !== 't') return false;
    } catch (error) {
      await this.apply([{ ...lock, action: 'unlock' }]);
      throw error;
    }
    await this.apply([{ ...lock, mode: from, action: 'unlock' }]);
    return true;
  }

  isQueuedBehindUser(): boolean {
    return this.#client.isOccupied;
  }

  async ping(): Promise<string> {
    await this.#client.ping();
    return this.id;
  }

  async close(): Promise<void> {
    this.#onClosed();
  }
}
