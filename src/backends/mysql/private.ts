// Every use of a member of mysql2 that its documentation does not promise.

import { checkPrivateMembers } from '../../kit/driver.ts';
import { ignore } from '../../util/errors.ts';
import type { RawConnection, RawPool } from './driver.ts';

interface Internals {
  /** A user's own stream may lack the optional members. */
  readonly stream: { destroyed: boolean; encrypted?: boolean; unref?(): void; destroySoon?(): void };
  /** The command that is with the server. */
  readonly _command: unknown;
  /** Absent until it is set. Without it, the end is noticed a little later, from the stream. */
  readonly _closing?: boolean;
  /** On a pool's connection, whose `end` only returns it to the pool. */
  _realEnd?(callback: () => void): void;
}

/** @see https://dev.mysql.com/doc/dev/mysql-server/latest/group__group__cs__capabilities__flags.html */
const CLIENT_MULTI_STATEMENTS = 1 << 16;

const internalsOf = (raw: RawConnection): Internals => raw as unknown as Internals;

/** Throws `UNSUPPORTED` if the functions below would not work on this connection. */
export function checkConnection(raw: RawConnection): void {
  checkPrivateMembers('mysql2', raw, { stream: 'object', config: 'object' });
  // It is null between commands, so its type proves nothing.
  if (!('_command' in raw)) checkPrivateMembers('mysql2', raw, { _command: 'object' });
  if ('release' in raw) checkPrivateMembers('mysql2', raw, { _realEnd: 'function' });
}

export function unref(raw: RawConnection): void {
  internalsOf(raw).stream.unref?.();
}

export function isEncrypted(raw: RawConnection): boolean {
  return internalsOf(raw).stream.encrypted === true;
}

export function hasEnded(raw: RawConnection): boolean {
  const { _closing, stream } = internalsOf(raw);
  return _closing === true || stream.destroyed;
}

/** Whether `command`, which `query` returned, is with the server and not in the driver's queue. */
export function isRunning(raw: RawConnection, command: unknown): boolean {
  return internalsOf(raw)._command === command;
}

/** Sends `COM_QUIT`, without which the server logs an aborted connection. */
export function sendQuit(raw: RawConnection): void {
  (internalsOf(raw)._realEnd ?? raw.end).call(raw, ignore);
}

/** Closes the socket without waiting for the server, as `raw.destroy()` alone would. */
export function destroy(raw: RawConnection): void {
  raw.destroy();
  internalsOf(raw).stream.destroySoon?.();
}

/** Sets options for every later statement. Giving them with each statement nearly doubles the driver's work. */
export function setOptions(raw: RawConnection, options: object): void {
  Object.assign(raw.config, options);
}

/** Returns an empty pool with the settings of `pool`, whose connections take several statements at once. */
export function clonePool(pool: RawPool, attributes: object): RawPool {
  checkPrivateMembers('mysql2', pool, { 'config.connectionConfig.clientFlags': 'number' });
  const theirs = pool.config.connectionConfig as RawPool['config']['connectionConfig'] & {
    clientFlags: number;
  };
  const connectionConfig: object = Object.assign(Object.create(Object.getPrototypeOf(theirs)), theirs, {
    connectAttributes: { ...theirs.connectAttributes, ...attributes },
    clientFlags: theirs.clientFlags | CLIENT_MULTI_STATEMENTS,
    trace: false,
  });
  const Pool = pool.constructor as new (options: object) => RawPool;
  return new Pool({ config: { connectionConfig, connectionLimit: 0 } });
}
