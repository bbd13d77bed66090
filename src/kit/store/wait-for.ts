import { formatMs } from '../../core/duration.ts';
import { permanentError } from '../../core/errors.ts';
import { Clock } from '../../util/clock.ts';

const INTERVAL_MS = 500;
const LIMIT_MS = 300_000;

/** For `init`: calls `find` until it returns something, since a cloud service takes a while to make things. */
export async function waitFor<T>(what: string, find: () => Promise<T | undefined>): Promise<T> {
  const clock = new Clock();
  for (const deadline = clock.now() + LIMIT_MS; clock.now() < deadline; await clock.sleep(INTERVAL_MS)) {
    const found = await find();
    if (found !== undefined) return found;
  }
  throw permanentError(`${what} is not ready after ${formatMs(LIMIT_MS)}; run init again`);
}
