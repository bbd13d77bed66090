// The one use of a member of oracledb that its documentation does not promise.

import { checkPrivateMembers } from '../../kit/driver.ts';
import type { Driver, RawConnection } from './driver.ts';

export interface Socket {
  unref(): void;
  destroy(): void;
}

const PATH = '_impl.nscon.ntAdapter.stream';

/**
 * Returns a connection's socket, or `undefined` in Thick mode, which needs none. Throws `UNSUPPORTED` if it cannot
 * be found: Thin mode ignores `close({ drop: true })`, so a session would return to the user's pool with its locks.
 */
export function socketOf(driver: Driver, raw: RawConnection): Socket | undefined {
  if (!driver.thin) return undefined;
  checkPrivateMembers('oracledb', raw, { [`${PATH}.unref`]: 'function', [`${PATH}.destroy`]: 'function' });
  return (raw as unknown as { _impl: { nscon: { ntAdapter: { stream: Socket } } } })._impl.nscon.ntAdapter
    .stream;
}
