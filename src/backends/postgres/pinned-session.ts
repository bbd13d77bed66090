import { permanentError, transientError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session, SessionOptions } from '../../engines/session/index.ts';
import { adapt } from '../../kit/sql/clients/adapters.ts';
import type { Client } from '../../kit/sql/clients/client.ts';
import { select } from '../../kit/sql/clients/database.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import { openSession } from '../../kit/sql/session.ts';
import { toText, withLiterals } from './client-database.ts';
import type { TextRow } from './driver.ts';
import { toLockError } from './errors.ts';
import { CommentLabel } from './label.ts';
import { PING, type ProvenSession, proveSession } from './proof.ts';
import { STANDBY, STANDBY_REMEDY } from './server.ts';
import { batchStatement, briefWaitStatement, isHeld } from './statements.ts';

const LIFT_TIME_LIMITS = `SELECT set_config(name, '0', true) FROM pg_settings
  WHERE name IN ('statement_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')`;

/** A transaction that stays open until `end` is called. */
interface Pin {
  run(statement: Statement): Promise<TextRow[]>;
  end(): Promise<void>;
}

/**
 * Advisory locks on one connection of the user's pool, which an open transaction pins. A plain reserved connection
 * would not do: the client may reconnect it silently, and does not show whether a pooler is in the way. The
 * transaction writes nothing and is at read committed, so it does not hold up vacuum.
 */
export class PinnedSession implements Session {
  readonly id: string;
  readonly label: CommentLabel;
  readonly #pin: Pin;

  static open(db: Client, options: SessionOptions): Promise<Session> {
    return openSession(options, toLockError, async (scope) => {
      const pin = await pinConnection(db, scope.lost);
      scope.onClose(pin.end);
      const [[isStandby] = []] = await pin.run({ text: 'SELECT pg_is_in_recovery()' });
      if (isStandby === 't') throw permanentError(`${STANDBY}: ${STANDBY_REMEDY}`);
      return new PinnedSession(pin, await proveSession(pin.run));
    });
  }

  constructor(pin: Pin, proof: ProvenSession) {
    this.id = proof.id;
    this.label = new CommentLabel(proof.visibleQueryBytes);
    this.#pin = pin;
  }

  async apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const [[answers] = []] = await this.#pin.run(this.label.addTo(batchStatement(commands)));
    return commands.map((_, i) => answers?.[i] === 't');
  }

  /** It never blocks, since the client could not cancel the wait. */
  async wait(lock: ServerLock): Promise<boolean> {
    return (await this.apply([{ ...lock, action: 'try' }]))[0] === true;
  }

  async convert(lock: ServerLock, from: Mode): Promise<boolean> {
    await this.#pin.run(briefWaitStatement(lock));
    const [[isGranted] = []] = await this.#pin.run({ text: `SELECT ${isHeld(lock)}` });
    if (isGranted === 't') await this.apply([{ ...lock, mode: from, action: 'unlock' }]);
    return isGranted === 't';
  }

  async ping(): Promise<string> {
    return String((await this.#pin.run(this.label.addTo(PING)))[0]?.[0]);
  }

  close(): Promise<void> {
    return this.#pin.end();
  }
}

function pinConnection(db: Client, onLost: (cause: unknown) => void): Promise<Pin> {
  return new Promise((resolve, reject) => {
    let isPinned = false;
    const lose = (cause: unknown): void => {
      if (isPinned) onLost(transientError('the connection with the locks failed', cause));
      isPinned = false;
    };

    async function hold(given: object): Promise<void> {
      const tx = adapt(given) as Client;
      const run: Pin['run'] = (statement) =>
        select(tx, withLiterals(statement)).then(
          (rows) => rows.map((row) => row.map(toText)),
          (error: unknown) => {
            // After an error the transaction takes no more statements.
            lose(error);
            throw toLockError(error);
          },
        );
      await run({ text: LIFT_TIME_LIMITS });
      await run({ text: 'SAVEPOINT holdfast' });
      await new Promise<void>((unpin) => {
        isPinned = true;
        resolve({
          run,
          end() {
            isPinned = false;
            unpin();
            return ended;
          },
        });
      });
      // Session locks outlive the transaction, and the connection is about to go back to the pool.
      await run({ text: 'ROLLBACK TO SAVEPOINT holdfast' });
      await run({ text: 'SELECT pg_advisory_unlock_all()' });
    }

    const ended = Promise.resolve(db.transact(hold, 'read committed')).catch((error: unknown) => {
      lose(error);
      reject(error);
    });
  });
}
