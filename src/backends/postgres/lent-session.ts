import { conflicts, type Mode } from '../../core/modes.ts';
import type { Session, Step, Target } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';
import type { LentClient } from './lent-client.ts';
import { grabStatement, holdsStatement, stepsStatement } from './statements.ts';

/** The locks on one client. The server would grant it whatever it has, so conflicts among them are settled here. */
interface Ledger {
  /** By key. The server has each key once, however many sessions share it. */
  readonly owners: Map<string, Map<LentSession, Target>>;
  /** Sessions take turns, so that the ledger is never behind the server when one reads it. */
  lastTurn: Promise<unknown>;
}

const ledgers = new WeakMap<LentClient, Ledger>();

/** One of the sessions that share the user's client. It never blocks, since the user's statements would wait too. */
export class LentSession implements Session {
  readonly #client: LentClient;
  readonly #ledger: Ledger;
  readonly #onClosed: () => void;

  constructor(client: LentClient, onClosed: () => void) {
    this.#client = client;
    this.#onClosed = onClosed;
    this.#ledger = ledgers.get(client) ?? { owners: new Map(), lastTurn: Promise.resolve() };
    ledgers.set(client, this.#ledger);
  }

  apply(steps: readonly Step[]): Promise<boolean[]> {
    return this.#inTurn(async () => {
      const answers: boolean[] = [];
      for (const step of steps)
        answers.push(await (step.action === 'unlock' ? this.#unlock(step) : this.#ask(step)));
      return answers;
    });
  }

  wait(target: Target): Promise<boolean> {
    return this.#inTurn(() => this.#ask({ ...target, action: 'try' }));
  }

  convert(target: Target, from: Mode): Promise<boolean> {
    return this.#inTurn(async () => {
      const owners = this.#ledger.owners.get(target.key);
      if (owners?.size !== 1) return false;
      try {
        await this.#client.run(grabStatement(target));
        const [[isHeld] = []] = await this.#client.runEventually(holdsStatement(target));
        if (isHeld !== 't') return false;
      } catch (error) {
        await this.#free(target);
        throw error;
      }
      owners.set(this, target);
      await this.#free({ ...target, mode: from });
      return true;
    });
  }

  isOccupied(): boolean {
    return this.#client.isOccupied;
  }

  ping(): Promise<void> {
    return this.#client.ping();
  }

  /** The client stays open, so each lock has to be freed by name. */
  close(): Promise<void> {
    return this.#inTurn(async () => {
      for (const owners of this.#ledger.owners.values()) {
        const target = owners.get(this);
        if (target) await this.#unlock(target).catch(ignore);
      }
      this.#onClosed();
    });
  }

  async #ask(step: Step): Promise<boolean> {
    const { owners } = this.#ledger;
    const others = owners.get(step.key);
    if (others && [...others.values()].some(({ mode }) => conflicts(mode, step.mode))) return false;
    // Entered first, so that the engine's unlock after a failure reaches the server.
    if (step.action === 'try') owners.set(step.key, (others ?? new Map()).set(this, step));
    if (others) return true;
    const [[answer] = []] = await this.#client.run(stepsStatement([step]));
    if (answer !== 't') owners.delete(step.key);
    return answer === 't';
  }

  async #unlock({ key }: Target): Promise<boolean> {
    const owners = this.#ledger.owners.get(key);
    const target = owners?.get(this);
    if (!owners || !target) return false;
    const stood = owners.size > 1 || (await this.#free(target));
    owners.delete(this);
    if (owners.size === 0) this.#ledger.owners.delete(key);
    return stood;
  }

  /** A failed transaction takes no statement, and its rollback may be waiting for this call. So that is not awaited. */
  async #free(target: Target): Promise<boolean> {
    const unlock = stepsStatement([{ ...target, action: 'unlock' }]);
    const rows = await this.#client.runUnlessFailed(unlock);
    if (!rows) this.#client.runEventually(unlock).catch(ignore);
    return !rows || rows[0]?.[0] === 't';
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const outcome = this.#ledger.lastTurn.then(work);
    this.#ledger.lastTurn = outcome.catch(ignore);
    return outcome;
  }
}
