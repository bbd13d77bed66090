import type { Finding } from '../../core/contracts.ts';
import { invalid, isTransient } from '../../core/errors.ts';
import { suggest } from '../../core/options.ts';
import { type Address, parseUrl } from '../../kit/url.ts';
import { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { quote } from '../../util/text.ts';

/** Reads a URL that is not passed on to a driver, so that every parameter must be one of ours. */
export function readUrl(url: string, schemes: readonly string[], params: readonly string[]): Address {
  const address = parseUrl(url);
  const { scheme, hosts, user, password } = address;
  if (!schemes.includes(scheme)) throw invalid(`expected ${schemes[0]}:// in the URL, not ${quote(scheme)}`);
  if (hosts.length === 0 || hosts.some(({ host }) => host === '')) {
    throw invalid(`the URL names no host: write ${scheme}://HOST:PORT, with commas between several`);
  }
  if ((user === undefined) !== (password === undefined)) {
    throw invalid(`give both a user and a password, or neither: ${scheme}://USER:PASSWORD@HOST`);
  }
  for (const name of address.params.keys()) {
    if (!params.includes(name))
      throw invalid(`unknown URL parameter ${quote(name)}; ${suggest(name, params)}`);
  }
  return address;
}

/** Connects for one call of a `Setup`, which has no `Locks` to keep the process alive or to close for it. */
export async function visit<Connection extends { close(): unknown }, T>(
  open: (clock: Clock) => Connection,
  use: (connection: Connection) => Promise<T>,
): Promise<T> {
  const connection = open(new Clock());
  return keepAlive.during(use(connection).finally(() => connection.close()));
}

/** What one of the doctor's checks found. */
export type Verdict = Omit<Finding, 'check'>;

/** Runs one of the doctor's checks. A refusal, whose message has the remedy, is a finding at `refusedLevel`. */
export async function examine(
  check: string,
  verdict: Promise<Verdict>,
  refusedLevel: Finding['level'] = 'error',
): Promise<Finding> {
  try {
    return { check, ...(await verdict) };
  } catch (error) {
    if (isTransient(error)) throw error;
    return { check, level: refusedLevel, message: messageOf(error) };
  }
}

export function judgeVoters(voters: number): Verdict {
  if (voters >= 3) return { level: 'ok', message: `${voters} servers vote` };
  const message = `with only ${voters} voting, locks are unavailable while any server is down`;
  return { level: 'warning', message, remedy: 'run three or five servers' };
}
