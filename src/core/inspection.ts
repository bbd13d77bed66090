import { quote } from '../util/text.ts';
import { invalid } from './errors.ts';
import { checkText, type Name, type Resource } from './names.ts';
import { checkOptions } from './options.ts';
import { withRetries } from './retry.ts';
import type { Runtime } from './runtime.ts';
import type { ListedLock, LockState } from './types.ts';

export function inspect(runtime: Runtime, name: Name): Promise<LockState & { name: Name }> {
  return runtime.call(async () => {
    runtime.need('inspect');
    const read = (resource: Resource): Promise<LockState> =>
      withRetries(runtime.clock, () => runtime.engine.inspect(resource));
    const states = await Promise.all(resourcesOf(runtime, name).map(read));
    const waiters = states.flatMap((state) => state.waiters ?? []);
    const limit = states.find((state) => state.limit !== undefined)?.limit;
    return {
      name,
      holders: states.flatMap((state) => state.holders),
      ...(waiters.length > 0 && { waiters: waiters.reduce((a, b) => a + b) }),
      ...(limit !== undefined && { limit }),
    };
  });
}

export async function* list(
  runtime: Runtime,
  options?: { prefix?: string; allNamespaces?: boolean },
): AsyncIterable<ListedLock> {
  const given = checkOptions(options, ['prefix', 'allNamespaces']);
  const prefix = checkText(given.prefix ?? '', 'prefix', 1024);
  const { allNamespaces = false } = given;
  if (typeof allNamespaces !== 'boolean')
    throw invalid(`allNamespaces must be true or false, not ${quote(allNamespaces)}`);
  runtime.need('inspect');
  const locks = runtime.engine.list(allNamespaces)[Symbol.asyncIterator]();
  try {
    for (;;) {
      const next = await runtime.call(() => locks.next());
      if (next.done) return;
      if ((next.value.name ?? '').startsWith(prefix)) yield next.value;
    }
  } finally {
    await locks.return?.();
  }
}

export function forceRelease(
  runtime: Runtime,
  name: Name,
  options?: { killSession?: boolean },
): Promise<number> {
  return runtime.call(async () => {
    const { killSession = false } = checkOptions(options, ['killSession']);
    if (typeof killSession !== 'boolean')
      throw invalid(`killSession must be true or false, not ${quote(killSession)}`);
    runtime.need('force-release');
    // Never retried: a repeat could end the hold of whoever came next.
    let ended = 0;
    for (const resource of resourcesOf(runtime, name)) {
      ended += await runtime.engine.forceRelease(resource, { killSession });
    }
    return ended;
  });
}

/** An operator has only a name, and need not know whether it is a lock's or a semaphore's. */
function resourcesOf(runtime: Runtime, name: Name): Resource[] {
  const lock = runtime.resource(name, 'lock');
  if (typeof name !== 'string') runtime.need('native');
  const canBeSemaphore = typeof name === 'string' && runtime.engine.capabilities.has('semaphore');
  return canBeSemaphore ? [lock, runtime.resource(name, 'sem')] : [lock];
}
