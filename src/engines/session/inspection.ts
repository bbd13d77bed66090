import { LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { backOffMs } from '../../core/retry.ts';
import type { Holder, ListedLock, LockState } from '../../core/types.ts';
import type { LockRow, SessionAdapter } from './adapter.ts';
import type { Locker } from './locker.ts';

/** How many times to look, over about three seconds, for killed sessions to have gone. */
const LOOKS_AFTER_KILL = 9;

export async function inspect({ adapter }: Locker, resource: Resource): Promise<LockState> {
  return summarize(adapter, resource, await adapter.inspector.inspect(resource));
}

export async function* list({ adapter, holdings }: Locker): AsyncIterable<ListedLock> {
  for await (const page of adapter.inspector.list()) {
    const locks = new Map<string, { resource: Resource | undefined; sightings: LockRow[] }>();
    for (const sighting of page) {
      // A hash cannot be read backwards, but this process knows the names of its own.
      const resource = (sighting.claim ?? holdings.of(sighting.key)[0]?.targets[0]?.claim)?.resource;
      const key = resource?.space === 'lock' ? adapter.key(resource) : (resource?.key ?? sighting.key);
      const lock = locks.get(key) ?? { resource, sightings: [] };
      locks.set(key, lock);
      lock.sightings.push(sighting);
    }
    for (const [key, { resource, sightings }] of locks) {
      const name = resource?.name;
      yield { ...(typeof name === 'string' && { name }), key, ...summarize(adapter, resource, sightings) };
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
  const victims = await held();
  const sessions = new Set(victims.map(({ session }) => session));
  for (const victim of victims) await adapter.inspector.kill(victim);
  for (let looks = 0; sessions.size > 0 && looks < LOOKS_AFTER_KILL; looks++) {
    if (!(await held()).some(({ session }) => sessions.has(session))) break;
    await context.clock.sleep(backOffMs(looks));
  }
  return sessions.size;
}

/** One holder for each session: the server cannot tell apart the holds that share one. */
function summarize(adapter: SessionAdapter, resource: Resource | undefined, sightings: LockRow[]): LockState {
  const gate = resource && adapter.key(resource, 'gate');
  const isSemaphore = resource?.space === 'sem';
  const atGate = new Set(sightings.filter(({ key }) => key === gate).map(({ session }) => session));
  const holders = new Map<string, Holder>();
  const waiters = new Set<string>();
  for (const { key, session, granted, holder } of sightings) {
    const known = holders.get(session);
    if (!granted || (isSemaphore && key === gate)) waiters.add(session);
    else if (isSemaphore)
      holders.set(session, { ...holder, mode: 'shared', permits: (known?.permits ?? 0) + 1 });
    else if (key !== gate && known?.mode !== 'exclusive') {
      const isUpdate = holder.mode === 'shared' && atGate.has(session);
      holders.set(session, isUpdate ? { ...holder, mode: 'update' } : holder);
    }
  }
  const limit = sightings.find(({ claim }) => claim?.limit !== undefined)?.claim?.limit;
  return { holders: [...holders.values()], waiters: waiters.size, ...(limit !== undefined && { limit }) };
}
