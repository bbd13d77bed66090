import { randomBytes } from 'node:crypto';
import { backendByUrl } from '../../connect.ts';
import type { Backend, Finding, Place } from '../../core/contracts.ts';
import { isTransient, LockError } from '../../core/errors.ts';
import type { Locks } from '../../locks.ts';
import { messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { STATUS } from '../exit.ts';
import { type Color, paint, plural, print, safe, toJson } from '../output.ts';
import {
  backendOf,
  JSON_FLAG,
  locksOn,
  MEMORY_WARNING,
  namespaceOf,
  TARGET_FLAGS,
  urlOf,
} from '../target.ts';

const TIMED_ROUNDS = 5;
const ACQUIRE_TIMEOUT_MS = 5000;
const COLOR_OF: Readonly<Record<Finding['level'], Color>> = { ok: 'green', warning: 'yellow', error: 'red' };

/** Everything that decides which locks a name refers to. A back end that cannot be reached reports less. */
type FullPlace = Partial<Place> & { readonly namespace: string };

export const command = define({
  usage: 'doctor [OPTIONS]',
  about: `Prints where the locks are kept, so that you can compare two machines. Then
tests that a lock excludes a second connection, and checks the server's
settings. Exits 69 if locks would be unsafe or unusable, and 0 on warnings.`,
  operands: [],
  flags: { ...JSON_FLAG, ...TARGET_FLAGS },

  async run(_, flags) {
    const namespace = namespaceOf(flags);
    const backend = await backendOf(flags);
    // A second back end, so that the two share nothing but the server.
    const second = await backendByUrl(urlOf(flags) ?? 'file:');
    const [located, findings] = await Promise.all([
      locate(backend),
      runChecks(backend, locksOn(backend, flags), locksOn(second, flags)),
    ]);
    const ok = findings.every(({ level }) => level !== 'error');
    // If a check failed too, it already gives the reason.
    if (located.warning && ok) findings.push(located.warning);
    const place: FullPlace = { ...located.place, namespace };
    await print(
      flags.json
        ? [toJson({ backend: backend.name, place, ok, findings })]
        : [...describePlace(backend.name, place), '', ...describeFindings(findings)],
    );
    return ok ? STATUS.ok : STATUS.unavailable;
  },
});

async function locate({ setup }: Backend): Promise<{ place?: Place | undefined; warning?: Finding }> {
  try {
    return { place: await setup?.locate?.() };
  } catch (error) {
    return { warning: { check: 'place', level: 'warning', message: `is not known: ${messageOf(error)}` } };
  }
}

async function runChecks(backend: Backend, ours: Locks, theirs: Locks): Promise<Finding[]> {
  const findings: Finding[] = [];
  // Short enough for every interop format.
  const name = `holdfast-doctor:${randomBytes(8).toString('hex')}`;
  let isReachable = true;
  const passes = async (check: string, probe: () => Promise<string>): Promise<boolean> => {
    try {
      findings.push({ check, level: 'ok', message: await probe() });
      return true;
    } catch (error) {
      if (check === 'connection' && error instanceof LockError && error.code === 'INVALID') throw error;
      isReachable = !isTransient(error);
      findings.push({ check, level: 'error', message: messageOf(error) });
      return false;
    }
  };

  const connect = (): Promise<string> => ours.ready().then(() => `connected to the ${backend.name} back end`);
  const exclude = async (): Promise<string> => {
    // Two clients of `memory:NAME` in this one process would pass.
    if (backend.name === 'memory') throw new Error(MEMORY_WARNING);
    return checkExclusion(ours, theirs, name);
  };
  if ((await passes('connection', connect)) && (await passes('exclusion', exclude)))
    await passes('round trip', () => timeRoundTrip(ours, name));
  await Promise.all([ours.close(), theirs.close()]);

  // A server that refused the connection may still be able to say why.
  if (isReachable) findings.push(...(await findHazards(backend)));
  return findings;
}

async function checkExclusion(ours: Locks, theirs: Locks, name: string): Promise<string> {
  const options = { timeout: ACQUIRE_TIMEOUT_MS };
  const secondHold = await ours.mutex(name).run(() => theirs.mutex(name).tryAcquire(), options);
  if (secondHold) throw new Error('a second connection was granted a lock that the first still held');
  await theirs.mutex(name).run(() => {}, options);
  return 'a second connection was kept out until the lock was released';
}

async function timeRoundTrip(locks: Locks, name: string): Promise<string> {
  const times: number[] = [];
  while (times.length < TIMED_ROUNDS) {
    const startedAt = performance.now();
    await locks
      .mutex(name)
      .run(() => times.push(performance.now() - startedAt), { timeout: ACQUIRE_TIMEOUT_MS });
  }
  const median = times.sort((a, b) => a - b)[TIMED_ROUNDS >> 1] ?? 0;
  return `${median.toFixed(1)} ms to take a free lock (median of ${TIMED_ROUNDS})`;
}

async function findHazards({ setup }: Backend): Promise<Finding[]> {
  try {
    return (await setup?.diagnose?.()) ?? [];
  } catch (error) {
    return [{ check: 'hazards', level: 'warning', message: `could not be looked for: ${messageOf(error)}` }];
  }
}

function describePlace(backend: string, place: FullPlace): string[] {
  const { server, database, schema, table, container, folder, engine, namespace, tls } = place;
  const rows = {
    'back end': backend,
    server,
    database,
    schema,
    table,
    container,
    // On Redis, etcd and ZooKeeper it is a prefix of keys.
    [server && !container ? 'prefix' : 'folder']: folder,
    engine,
    // In quotes, so that a stray space shows.
    namespace: namespace === '' ? 'none' : quote(namespace),
    TLS: tls === undefined ? undefined : tls ? 'yes' : 'no',
  };
  return Object.entries(rows).flatMap(([label, value]) =>
    value ? [`${label.padEnd(9)}  ${safe(value)}`] : [],
  );
}

function describeFindings(findings: readonly Finding[]): string[] {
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
