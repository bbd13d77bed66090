import assert from 'node:assert/strict';
import { CAPABILITIES } from '../../core/capabilities.ts';
import type { Capability } from '../../core/contracts.ts';
import type { Locks } from '../../locks.ts';
import { collect, fails, isFree } from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';

const INTENTIONS = ['null', 'intent-shared', 'intent-exclusive', 'shared-intent-exclusive'] as const;

/** Every call that needs each capability. */
const USES: Readonly<Record<Capability, readonly ((locks: Locks) => unknown)[]>> = {
  shared: [(locks) => locks.readWrite('x').read.acquire()],
  update: [(locks) => locks.readWrite('x').upgradeable.acquire()],
  intent: INTENTIONS.map((mode) => (locks) => locks.lock('x', mode).acquire()),
  convert: [(locks) => locks.mutex('x').run((held) => held.convert('shared'))],
  semaphore: [(locks) => locks.semaphore('x', { limit: 2 }).acquire()],
  fence: [(locks) => locks.mutex('x').run((held) => held.fence())],
  detach: [
    (locks) => locks.mutex('x').run((held) => held.detach()),
    (locks) => locks.detached('x', 'id').renew(),
  ],
  native: [(locks) => locks.mutex({ native: 1n }).acquire()],
  inspect: [
    (locks) => locks.inspect('x'),
    (locks) => collect(locks.list()),
    (locks) => locks.election('x').leader(),
  ],
  'force-release': [(locks) => locks.forceRelease('x', { killSession: true })],
  store: [
    (locks) => locks.mutex('x').tryRun(() => {}, { cooldown: '1s' }),
    (locks) => locks.rateLimiter('x', { limit: 1, per: '1s' }).take(),
    (locks) => locks.guarded('x').read(),
    (locks) => locks.guarded('x').update(() => 1),
  ],
};

/** What a back end cannot do is refused, and never faked. */
export const capabilities: Topic = (it, subject) => {
  it("the declared ones are the engine's", ['basic'], async ({ a, inside }) => {
    assert.deepEqual([...inside(a).engine.capabilities].sort(), subject.capabilities.toSorted());
  });

  for (const capability of CAPABILITIES.filter((capability) => !has(subject, capability))) {
    it(`${capability} is UNSUPPORTED, with a way out`, [], async ({ a, b }) => {
      for (const use of USES[capability]) {
        assert.match((await fails('UNSUPPORTED', () => use(a))).message, /; use /);
      }
      await isFree(b.mutex('x'));
    });
  }
};
