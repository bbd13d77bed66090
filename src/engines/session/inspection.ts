import { LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { backOffMs } from '../../core/retry.ts';
import type { Holder, ListedLock, LockState } from '../../core/types.ts';
import type { LockRow, SessionAdapter } from './adapter.ts';
import { type LabelEntry, parseLabel } from './labels.ts';
import type { Locker } from './locker.ts';

/** How many times to check, over about three seconds, that killed sessions have gone. */
const CHECKS_AFTER_KILL = 9;
/** Slots are taken from 0 upwards, so those in use are rarely further than this beyond their number. */
const SPARE_SLOTS = 1024;

export async function inspect({ adapter, context }: Locker, resource: Resource): Promise<LockState> {
  const rows = await context.scheduler.run(() => adapter.inspector.inspect(resource));
  return summarize(adapter, resource, withLabels(adapter, rows));
}

export async function* list(
  { adapter, context, local }: Locker,
  allNamespaces?: boolean,
): AsyncIterable<ListedLock> {
  for await (const page of adapter.inspector.list()) {
    const locks = new Map<string, { resource: Resource | undefined; rows: LockRow[] }>();
    for (const row of withLabels(adapter, page)) {
      // A hash cannot be reversed, but this process knows the names of its own locks.
      const resource = (row.claim ?? local.on(row.key)[0]?.parts[0]?.claim)?.resource;
      const key = resource?.space === 'lock' ? adapter.key(resource) : (resource?.key ?? row.key);
      const lock = locks.get(key) ?? { resource, rows: [] };
      locks.set(key, lock);
      lock.rows.push(row);
    }
    for (const [key, { resource, rows }] of locks) {
      // A name from another namespace would mean a different lock in this one.
      const { name, namespace } = resource ?? {};
      const isNamed = typeof name === 'string' && (allNamespaces || namespace === context.namespace);
      yield {
        ...(isNamed && { name, ...(allNamespaces && { namespace }) }),
        key,
        ...summarize(adapter, resource, rows),
      };
    }
  }
}

export async function forceRelease(
  locker: Locker,
  resource: Resource,
  killSession: boolean,
): Promise<number> {
  if (!killSession) {
    throw new LockError(
      'UNSUPPORTED',
      'a session lock ends only with its session, and any other locks on that session end too: pass killSession (--kill-session), or use ?engine=lease',
    );
  }
  const { adapter, context } = locker;
  const gate = adapter.key(resource, 'gate');
  const held = async (): Promise<LockRow[]> =>
    (await adapter.inspector.inspect(resource)).filter(({ granted, key }) => granted && key !== gate);
  const rows = await held();
  const sessions = new Set(rows.map(({ session }) => session));
  for (const row of rows) await adapter.inspector.kill(row);
  for (let checks = 0; sessions.size > 0 && checks < CHECKS_AFTER_KILL; checks++) {
    if (!(await held()).some(({ session }) => sessions.has(session))) break;
    await context.clock.sleep(backOffMs(checks));
  }
  return sessions.size;
}

/** Adds what the sessions' labels say. A name is believed only for the keys that it hashes to. */
function withLabels(adapter: SessionAdapter, rows: readonly LockRow[]): LockRow[] {
  const entriesBySession = new Map<string, Map<string, LabelEntry>>();
  const entriesByKey = new Map<string, LabelEntry>();
  const inUse = new Set(rows.map(({ key }) => key));
  for (const { session, label } of rows) {
    if (!label || entriesBySession.has(session)) continue;
    const own = new Map<string, LabelEntry>();
    entriesBySession.set(session, own);
    for (const entry of parseLabel(label)) {
      for (const key of keysOf(adapter, entry, rows.length + SPARE_SLOTS)) {
        if (!inUse.has(key)) continue;
        own.set(key, entry);
        entriesByKey.set(key, entry);
      }
    }
  }
  return rows.map((row) => {
    // The name of a key is the same for its waiters, and for holders that have no label yet.
    const { resource, limit } = entriesByKey.get(row.key) ?? {};
    const { since, note, owner } = entriesBySession.get(row.session)?.get(row.key) ?? {};
    const process = row.holder.process ?? row.holder.owner;
    return {
      ...row,
      claim: resource ? { resource, limit } : row.claim,
      holder: {
        ...row.holder,
        ...(since && { since }),
        ...(note && { note }),
        ...(owner !== undefined && { owner, ...(process && { process }) }),
      },
    };
  });
}

function keysOf(
  adapter: SessionAdapter,
  { resource, key = '', limit = 0 }: LabelEntry,
  maxSlots: number,
): string[] {
  if (!resource) return [key];
  const gate = adapter.key(resource, 'gate');
  if (resource.space === 'lock') return [gate, adapter.key(resource)];
  return [
    gate,
    ...Array.from({ length: Math.min(limit, maxSlots) }, (_, slot) => adapter.key(resource, slot)),
  ];
}

/** Reports one holder for each session, since the server cannot tell apart the holds that share one. */
function summarize(adapter: SessionAdapter, resource: Resource | undefined, rows: LockRow[]): LockState {
  const gate = resource && adapter.key(resource, 'gate');
  const isSemaphore = resource?.space === 'sem';
  const atGate = new Set(rows.filter(({ key }) => key === gate).map(({ session }) => session));
  const holders = new Map<string, Holder>();
  const waiters = new Set<string>();
  for (const { key, session, granted, holder } of rows) {
    const known = holders.get(session);
    if (!granted || (isSemaphore && key === gate)) waiters.add(session);
    else if (isSemaphore)
      holders.set(session, { ...holder, mode: 'shared', permits: (known?.permits ?? 0) + 1 });
    else if (key !== gate && known?.mode !== 'exclusive') {
      const isUpdate = holder.mode === 'shared' && atGate.has(session);
      holders.set(session, isUpdate ? { ...holder, mode: 'update' } : holder);
    }
  }
  const limit = rows.find(({ claim }) => claim?.limit !== undefined)?.claim?.limit;
  return { holders: [...holders.values()], waiters: waiters.size, ...(limit !== undefined && { limit }) };
}
