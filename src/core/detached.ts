import { unsupported } from './capabilities.ts';
import type { DetachedGrant } from './contracts.ts';
import { invalid, LockError } from './errors.ts';
import { newSubject } from './events.ts';
import { Hold, PERMIT_ID_PREFIX } from './hold.ts';
import { checkText, type Name, showName } from './names.ts';
import { readLease } from './options.ts';
import type { Runtime } from './runtime.ts';
import type { Detached } from './types.ts';

/** The handle for a lease that was handed over with `detach()`, here or in another process. */
export function detached(runtime: Runtime, name: Name, id: string): Detached {
  if (checkText(id, 'the id', 256) === '') throw invalid('the id is empty');
  const isPermit = id.startsWith(PERMIT_ID_PREFIX);
  const resource = runtime.resource(name, isPermit ? 'sem' : 'lock');
  const lapsed = (): LockError =>
    new LockError(
      'LOST',
      `lock ${showName(name)} is not held under that id: it has lapsed, or was released or resumed`,
      { lockName: name },
    );
  const use = <T>(request: (grant: DetachedGrant) => Promise<T>): Promise<T> =>
    runtime.call(() => {
      runtime.need('detach');
      if (typeof name !== 'string') runtime.need('native');
      const grant = runtime.engine.detached?.(resource, isPermit ? id.slice(PERMIT_ID_PREFIX.length) : id);
      if (!grant) throw unsupported(runtime.backend, 'detach');
      const answer = request(grant);
      // So that `close()` does not disconnect under it, and leave the lock held.
      runtime.background(answer);
      return answer;
    });
  const resume = async (grant: DetachedGrant): Promise<Hold> => {
    const resumed = await grant.resume();
    if (!resumed) throw lapsed();
    if (runtime.closed) {
      runtime.background(resumed.grant.release());
      throw runtime.closed;
    }
    if (runtime.settings.renewEveryMs) resumed.grant.liveness.renewEvery(runtime.settings.renewEveryMs);
    const subject = newSubject(runtime.backend, resource.name, resumed.mode);
    runtime.events.emit(subject, { type: 'acquired', waitedMs: 0 });
    return new Hold(runtime, subject, resumed.grant, { isScoped: false, isPermit });
  };

  return {
    async renew(lease) {
      if (!(await use((grant) => grant.renew(readLease(lease))))) throw lapsed();
    },
    release: () => use((grant) => grant.release()),
    async resume() {
      runtime.checkOpen();
      return use(resume);
    },
  };
}
