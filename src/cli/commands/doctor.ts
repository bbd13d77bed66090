import { randomBytes } from 'node:crypto';
import { backendByUrl } from '../../connect.ts';
import type { Backend, Finding } from '../../core/contracts.ts';
import { isTransient, LockError } from '../../core/errors.ts';
import type { Locks } from '../../locks.ts';
import { messageOf } from '../../util/errors.ts';
import { define } from '../command.ts';
import { STATUS } from '../exit.ts';
import { type Color, paint, plural, print, safe, toJson } from '../output.ts';
import { backendOf, JSON_FLAG, locksOn, TARGET_FLAGS, urlOf } from '../target.ts';

const TIMED_ROUNDS = 5;
const HAND_OVER_MS = 5000;
const COLOR_OF: Readonly<Record<Finding['level'], Color>> = { ok: 'green', warning: 'yellow', error: 'red' };

export const command = define({
  usage: 'doctor [OPTIONS]',
  about: `Takes a lock, proves from a second connection that it excludes, and looks for
the back end's known hazards. Exits 69 if locks would be unsafe or unusable;
warnings do not change the status.`,
  operands: [],
  flags: { ...JSON_FLAG, ...TARGET_FLAGS },

  async run(_, flags) {
    const backend = await backendOf(flags);
    // A back end of its own, so that the two share nothing but the server.
    const rival = await backendByUrl(urlOf(flags) ?? 'file:');
    const findings = await examine(backend, locksOn(backend, flags), locksOn(rival, flags));
    const ok = findings.every(({ level }) => level !== 'error');
    await print(flags.json ? [toJson({ backend: backend.name, ok, findings })] : describe(findings));
    return ok ? STATUS.ok : STATUS.unavailable;
  },
});

async function examine(backend: Backend, ours: Locks, theirs: Locks): Promise<Finding[]> {
  const findings: Finding[] = [];
  // Short enough for every interop format.
  const name = `holdfast-doctor:${randomBytes(8).toString('hex')}`;
  let reachable = true;
  const passes = async (check: string, probe: () => Promise<string>): Promise<boolean> => {
    try {
      findings.push({ check, level: 'ok', message: await probe() });
      return true;
    } catch (error) {
      if (check === 'connection' && error instanceof LockError && error.code === 'INVALID') throw error;
      reachable = !isTransient(error);
      findings.push({ check, level: 'error', message: messageOf(error) });
      return false;
    }
  };

  const connect = (): Promise<string> => ours.ready().then(() => `connected to the ${backend.name} back end`);
  if (
    (await passes('connection', connect)) &&
    (await passes('exclusion', () => excludes(ours, theirs, name)))
  )
    await passes('round trip', () => roundTrip(ours, name));
  await Promise.all([ours.close(), theirs.close()]);

  // A server that refused us may still say why.
  if (reachable) findings.push(...(await hazards(backend)));
  return findings;
}

async function excludes(ours: Locks, theirs: Locks, name: string): Promise<string> {
  const intruder = await ours
    .mutex(name)
    .run(() => theirs.mutex(name).tryAcquire(), { timeout: HAND_OVER_MS });
  if (intruder) throw new Error('a second connection was granted a lock that the first still held');
  await theirs.mutex(name).run(() => {}, { timeout: HAND_OVER_MS });
  return 'a second connection was kept out until the lock was released';
}

async function roundTrip(locks: Locks, name: string): Promise<string> {
  const times: number[] = [];
  while (times.length < TIMED_ROUNDS) {
    const startedAt = performance.now();
    await locks.mutex(name).run(() => times.push(performance.now() - startedAt), { timeout: HAND_OVER_MS });
  }
  const median = times.sort((a, b) => a - b)[TIMED_ROUNDS >> 1] ?? 0;
  return `${median.toFixed(1)} ms to take a free lock (median of ${TIMED_ROUNDS})`;
}

async function hazards({ setup }: Backend): Promise<Finding[]> {
  try {
    return (await setup?.diagnose?.()) ?? [];
  } catch (error) {
    return [{ check: 'hazards', level: 'warning', message: `could not be looked for: ${messageOf(error)}` }];
  }
}

function describe(findings: readonly Finding[]): string[] {
  const width = Math.max(...findings.map(({ check }) => check.length));
  const lines = findings.flatMap(({ check, level, message, remedy }) => [
    `${paint(COLOR_OF[level], level.padEnd(7))}  ${check.padEnd(width)}  ${safe(message)}`,
    ...(remedy && level !== 'ok' ? [`${' '.repeat(width + 11)}Remedy: ${safe(remedy)}`] : []),
  ]);
  const count = (level: Finding['level']): number => findings.filter((each) => each.level === level).length;
  const warnings = count('warning') > 0 ? `, with ${plural(count('warning'), 'warning')}` : '';
  const verdict = count('error') > 0 ? 'Locks are unsafe or unusable here.' : `Locks work here${warnings}.`;
  return [...lines, '', verdict];
}
