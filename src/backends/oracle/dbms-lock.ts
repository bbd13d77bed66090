import { permanentError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { deadlock } from '../../kit/sql/errors.ts';
import { messageOf } from '../../util/errors.ts';
import type { OracleConnection, OracleStatement } from './connection.ts';
import { grantLocks } from './dialect.ts';
import { errorNumberOf, ORA } from './errors.ts';

/** In the order of the server's numbers for them, from 1. */
export const MODES: readonly Mode[] = [
  'null',
  'intent-shared',
  'intent-exclusive',
  'shared',
  'shared-intent-exclusive',
  'exclusive',
];

/** The number of a lock, or the handle that was allocated to its name. */
export type Handle = number | string;

/** `wrong-state` answers a request for a lock that the session holds, or a change to one that it does not. */
export type Outcome = 'done' | 'timed-out' | 'wrong-state';

const CODE = { done: 0, timedOut: 1, deadlock: 2, badParameter: 3, wrongState: 4, badHandle: 5 };

/**
 * The server's package, on one connection.
 * @see https://docs.oracle.com/en/database/oracle/oracle-database/19/arpls/DBMS_LOCK.html
 */
export class DbmsLock {
  readonly #connection: OracleConnection;
  readonly #user: string;

  constructor(connection: OracleConnection, user: string) {
    this.#connection = connection;
    this.#user = user;
  }

  /** Also keeps the name's number from being purged for ten more days. The plain form would commit. */
  async allocate(name: string): Promise<Handle> {
    const call = 'SYS.DBMS_LOCK.ALLOCATE_UNIQUE_AUTONOMOUS(lockname => :lock_name, lockhandle => :answer)';
    return String(await this.#call(call, { lock_name: name }));
  }

  request(handle: Handle, mode: Mode, seconds: number): Promise<Outcome> {
    const rest = ', lockmode => :lock_mode, timeout => :wait_seconds, release_on_commit => FALSE';
    return this.#operate('REQUEST', handle, rest, {
      lock_mode: MODES.indexOf(mode) + 1,
      wait_seconds: seconds,
    });
  }

  convert(handle: Handle, mode: Mode, seconds: number): Promise<Outcome> {
    const rest = ', lockmode => :lock_mode, timeout => :wait_seconds';
    return this.#operate('CONVERT', handle, rest, {
      lock_mode: MODES.indexOf(mode) + 1,
      wait_seconds: seconds,
    });
  }

  release(handle: Handle): Promise<Outcome> {
    return this.#operate('RELEASE', handle, '', {});
  }

  /** Returns the session's number, serial number and instance. It needs the same grant as the other calls. */
  async sessionId(): Promise<string> {
    return String(await this.#call(':answer := DBMS_SESSION.UNIQUE_SESSION_ID || SYS.DBMS_LOCK.NL_MODE', {}));
  }

  async #operate(
    verb: string,
    handle: Handle,
    rest: string,
    binds: Record<string, number>,
  ): Promise<Outcome> {
    // Each function is overloaded on this parameter.
    const first = typeof handle === 'number' ? 'id' : 'lockhandle';
    const call = `:answer := SYS.DBMS_LOCK.${verb}(${first} => :lock_ref${rest})`;
    const code = Number(await this.#call(call, { lock_ref: handle, ...binds }));
    if (code === CODE.done) return 'done';
    if (code === CODE.timedOut) return 'timed-out';
    if (code === CODE.wrongState) return 'wrong-state';
    if (code === CODE.deadlock) throw deadlock();
    const meaning = { [CODE.badParameter]: 'a bad parameter', [CODE.badHandle]: 'a bad handle' }[code];
    throw permanentError(`DBMS_LOCK.${verb} returned ${code}, ${meaning ?? 'which is not documented'}`);
  }

  async #call(call: string, binds: OracleStatement['binds']): Promise<unknown> {
    try {
      return (await this.#connection.ask({ text: `BEGIN ${call}; END;`, binds, hasAnswer: true }))[0];
    } catch (error) {
      const isHidden = errorNumberOf(error) === ORA.badBlock && /PLS-00(201|904)/.test(messageOf(error));
      if (!isHidden) throw error;
      const remedy = `as SYS, run ${grantLocks(`"${this.#user}"`)}`;
      throw permanentError(
        `session locks need a grant (${remedy}), or use ?engine=lease`,
        (error as Error).cause,
      );
    }
  }
}
