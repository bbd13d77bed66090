import { randomUUID } from 'node:crypto';
import { LockError } from '../../core/errors.ts';
import type { Store } from '../../core/store.ts';
import { ignore } from '../../util/errors.ts';

/** The sweep deletes the record of a process that died during the proof. */
const PROBE = { body: '{}', keepMs: 60_000 };
const DELETE = { body: undefined };

/**
 * A `verify` function for protocols where some compatible servers accept a write's condition and ignore it. On a
 * scratch record, it tries every kind of write that must fail, and throws `UNSUPPORTED` if one succeeds. It takes
 * eight requests.
 */
export async function proveConditions(store: Pick<Store, 'read' | 'write'>): Promise<void> {
  const key = `probe.${randomUUID()}`;

  async function mustApply(what: string, expected: string | undefined, change: typeof PROBE | typeof DELETE) {
    const { applied, current } = await store.write(key, expected, change);
    if (!applied) throw unsupported(`refused ${what} whose condition held`);
    return change.body && (current ?? (await store.read(key))).stored?.version;
  }

  async function mustFail(what: string, expected: string | undefined, change: typeof PROBE | typeof DELETE) {
    if (!(await store.write(key, expected, change)).applied) return;
    await removeProbe().catch(ignore);
    throw unsupported(`accepted ${what}`);
  }

  async function removeProbe(): Promise<void> {
    const { stored } = await store.read(key);
    if (stored) await store.write(key, stored.version, DELETE);
  }

  const first = await mustApply('a create', undefined, PROBE);
  await mustFail('the creation of a record that exists', undefined, PROBE);
  const second = await mustApply('an update', first, PROBE);
  await mustFail('an update of an old version', first, PROBE);
  await mustFail('a delete of an old version', first, DELETE);
  await mustApply('a delete', second, DELETE);
  await mustFail('a delete of a missing record', second, DELETE);
  await mustFail('an update of a missing record', second, PROBE);
}

function unsupported(fault: string): LockError {
  return new LockError(
    'UNSUPPORTED',
    `this server does not enforce conditional writes, so it cannot keep locks: it ${fault}. Use a service that the manual lists, or another back end`,
  );
}
