import type { Session, SessionOptions } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';
import type { ConnectScope } from '../connector.ts';
import type { Classify } from '../errors.ts';

/**
 * Lets `SessionAdapter.connect` share a `Connector`'s code. What `open` registers with its scope is closed if it
 * fails or the engine gives up. Once it has returned a session, closing is the session's job.
 */
export async function openSession(
  { signal, onLost }: SessionOptions,
  classify: Classify,
  open: (scope: ConnectScope) => Promise<Session>,
): Promise<Session> {
  const closers: (() => unknown)[] = [];
  const closeAll = (): void => {
    for (const close of closers.splice(0).reverse()) Promise.resolve().then(close).catch(ignore);
  };
  const onClose = (close: () => unknown): void => {
    closers.push(close);
    if (signal.aborted) closeAll();
  };
  signal.addEventListener('abort', closeAll);
  try {
    return await open({ onClose, lost: onLost });
  } catch (error) {
    closeAll();
    throw classify(error);
  } finally {
    signal.removeEventListener('abort', closeAll);
  }
}
