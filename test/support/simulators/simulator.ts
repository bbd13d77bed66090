import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { HOST } from '../servers/ports.ts';
import { LockManager } from './lock-manager.ts';
import { Table } from './table.ts';

export interface Session {
  readonly id: number;
  readonly socket: Socket;
  serial: number;
  label: string | null;
  inTransaction: boolean;
}

/** A statement that the simulator knows, and what it does given the pattern's groups. */
export type Rule<Context, Answer> = [
  RegExp,
  (context: Context, ...groups: string[]) => Answer | undefined | Promise<Answer | undefined>,
];

/** A server on loopback that knows only the statements in its rules. It is no proof that the real one agrees. */
export abstract class Simulator {
  readonly locks: LockManager<Session>;
  readonly table = new Table();
  readonly sessions = new Map<number, Session>();
  /** Every statement that was sent. */
  readonly statements = new Set<string>();
  /** The features and privileges that a test has taken away. */
  readonly lacks = new Set<'primacy' | 'lock view' | 'lock package' | 'kill'>();
  /** Replaces the next answer of the lock manager. */
  nextStatus: number | undefined;
  /** Runs between a cancel's arrival and its effect, which is when a grant can be hidden. */
  beforeCancel: (() => void) | undefined;
  /** The error numbers with which to refuse each login. */
  loginErrors: number[] = [];
  port = 0;
  #lastId = 50;

  constructor(admits: Record<string, string[]>) {
    this.locks = new LockManager(admits);
  }

  async start() {
    const server = createServer({ noDelay: true }, (socket) => {
      const session = { id: ++this.#lastId, socket, serial: 7, label: null, inTransaction: false };
      this.sessions.set(session.id, session);
      socket.unref().on('error', () => {});
      socket.on('close', () => this.end(session));
      this.serve(session);
    });
    await once(server.listen(0, HOST).unref(), 'listening');
    this.port = (server.address() as AddressInfo).port;
    return this;
  }

  end(session: Session) {
    this.sessions.delete(session.id);
    this.locks.end(session);
    session.socket.destroy();
  }

  /** Frees a session's locks and gives it a new identity, and keeps its connection. */
  replace(session: Session) {
    this.locks.end(session);
    session.serial++;
  }

  /** Ends every session, and keeps the table. */
  async restart() {
    for (const session of this.sessions.values()) this.end(session);
  }

  protected abstract serve(session: Session): void;

  protected cancel(session: Session) {
    this.beforeCancel?.();
    this.locks.cancel(session);
  }

  transact(session: Session, isBegin: boolean) {
    session.inTransaction = isBegin;
    if (!isBegin) this.locks.end(session, 'transaction');
  }

  takeNextStatus() {
    const status = this.nextStatus;
    this.nextStatus = undefined;
    return status;
  }
}

export function follow<Context, Answer>(rules: Rule<Context, Answer>[], statement: string, context: Context) {
  for (const [pattern, act] of rules) {
    const match = pattern.exec(statement);
    if (match?.[0] === statement) return act(context, ...match.slice(1));
  }
  throw new Error(`The simulator does not know: ${statement}`);
}
