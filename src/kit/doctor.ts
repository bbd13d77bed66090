import type { Finding } from '../core/contracts.ts';
import { formatMs } from '../core/duration.ts';
import { isTransient } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';
import { quote } from '../util/text.ts';
import type { Config } from './config.ts';

const NOTABLE_SKEW_MS = 1000;

/** By the magic numbers of Linux. */
const NETWORK_SYSTEMS: ReadonlyMap<number, string> = new Map([
  [0x6969, 'NFS'],
  [0x517b, 'SMB'],
  [0xfe534d42, 'SMB'],
  [0xff534d42, 'SMB'],
  [0x01021997, '9P'],
  [0x00c36400, 'CephFS'],
  [0x65735546, 'FUSE'],
]);

/** Returns a finding for `doctor`: the `fault` if there is one, or else `ok` with the message `fine`. */
export function finding(check: string, fine: string, fault: Omit<Finding, 'check'> | false): Finding {
  return { check, ...(fault || { level: 'ok', message: fine }) };
}

/** What one check found. */
export type CheckResult = Omit<Finding, 'check'>;

/** Names a check's result. If the server refuses it, the error's message is the finding, at `refusedLevel`. */
export async function runCheck(
  check: string,
  result: Promise<CheckResult>,
  refusedLevel: Finding['level'] = 'error',
): Promise<Finding> {
  try {
    return { check, ...(await result) };
  } catch (error) {
    if (isTransient(error)) throw error;
    return { check, level: refusedLevel, message: messageOf(error) };
  }
}

/** Returns a finding for `doctor`: `ok` with the message `fine`, or the error at `level` if `probe` is refused. */
export function checkAccess(
  check: string,
  fine: string,
  level: Finding['level'],
  probe: Promise<unknown>,
): Promise<Finding> {
  return runCheck(
    check,
    probe.then(() => ({ level: 'ok', message: fine })),
    level,
  );
}

/** The check of a cluster that needs a majority of its servers. */
export function checkVoters(voters: number): CheckResult {
  if (voters >= 3) return { level: 'ok', message: `${voters} servers vote` };
  const message = `with only ${voters} voting, locks are unavailable while any server is down`;
  return { level: 'warning', message, remedy: 'run three or five servers' };
}

/** Returns the least by which the server's clock differs from this machine's. `serverNow` returns epoch milliseconds. */
export async function measureSkewMs(serverNow: () => Promise<number>, resolutionMs = 0): Promise<number> {
  const sentAt = Date.now();
  const now = await serverNow();
  return Math.max(0, sentAt - now - resolutionMs, now - Date.now());
}

/** Returns the finding for `doctor` on clock skew, for a back end whose leases are timed by the server. */
export async function checkClock(serverNow: () => Promise<number>, resolutionMs = 0): Promise<Finding> {
  const skewMs = await measureSkewMs(serverNow, resolutionMs);
  return finding(
    'clock',
    "the server's clock agrees with this machine's",
    skewMs >= NOTABLE_SKEW_MS && {
      level: 'warning',
      message: `the server's clock is ${formatMs(skewMs)} from this machine's; locks stay safe unless the server's is stepped`,
      remedy: 'run NTP on both, and have it slew the clock',
    },
  );
}

/** `type` is from `statfs`. */
export function checkFileSystem(type: number): Finding {
  const check = 'file system';
  const system = NETWORK_SYSTEMS.get(type >>> 0);
  if (!system)
    return { check, level: 'ok', message: 'not a known network file system: locks cover this machine' };
  return {
    check,
    level: 'warning',
    message: `on ${system}, a lock may cover only this machine, or be lost without notice in an outage`,
    remedy: 'use a local folder, or a database for locks between machines',
  };
}

/** Lists the URL's parameters that holdfast does not know, if there are any. */
export function checkParams({ unknownParams }: Pick<Config, 'unknownParams'>): Finding[] {
  if (unknownParams.length === 0) return [];
  const message = `passed to the driver, which may ignore them: ${unknownParams.map(quote).join(', ')}`;
  return [{ check: 'parameters', level: 'warning', message, remedy: 'check their spelling, or remove them' }];
}
