import type { TestContext } from 'node:test';
import { setImmediate as settle } from 'node:timers/promises';
import { MemoryStore, newTable } from '../../../src/backends/memory/store.ts';
import { type LockCommand, sessionEngine } from '../../../src/engines/session/index.ts';
import { createLocks } from '../../../src/index.ts';
import { fakeableTime } from '../../../src/util/time.ts';
import '../../support/seeded.ts';

/** One connection to a server with no other clients. `fault` runs after each step. */
export class ScriptedSession {
  id = 'first';
  held = new Set<string>();
  /** Each request: the actions of a batch, without repeats, or `ping`. */
  requests: string[] = [];
  labelText = '';
  label = {
    maxLength: 100,
    set: (text: string) => {
      this.labelText = text;
    },
  };
  batches: number[] = [];
  isOpen = true;
  isSilent = false;
  fault = (_: LockCommand) => {};
  /** Replies wait for this, after the steps have taken effect. */
  delay: Promise<void> | undefined;

  async apply(steps: readonly LockCommand[]) {
    this.batches.push(steps.length);
    this.requests.push([...new Set(steps.map(({ action }) => action))].join());
    const answers = steps.map((step) => {
      if (step.action === 'probe') return true;
      const answer = step.action === 'try' ? Boolean(this.held.add(step.key)) : this.held.delete(step.key);
      this.fault(step);
      return answer;
    });
    await this.delay;
    return answers;
  }

  async convert() {
    await this.delay;
    return true;
  }

  async ping() {
    this.requests.push('ping');
    if (this.isSilent) await new Promise(() => {});
    return this.id;
  }

  async close() {
    this.isOpen = false;
  }
}

export function setUp(t: TestContext, overrides = {}) {
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'] });
  const sessions: ScriptedSession[] = [];
  const adapter = {
    modes: ['shared', 'exclusive'],
    hasLeases: true,
    store: new MemoryStore(newTable()),
    key: ({ name }, part) => (part === undefined ? name : `${name}#${part}`),
    connect: async () => sessions[sessions.push(new ScriptedSession()) - 1],
    ...overrides,
  };
  const locks = createLocks({
    name: 'scripted',
    time: fakeableTime(),
    open: (context) => sessionEngine(adapter, context),
  });
  t.after(() => locks.close());
  async function pass(seconds: number) {
    for (let second = 0; second < seconds; second++) {
      t.mock.timers.tick(1000);
      await settle();
    }
  }
  return { locks, sessions, pass };
}

export const range = (length: number) => Array.from({ length }, (_, n) => n);

/** Holds back the session's replies until the returned function is called. */
export function delayReplies(session: ScriptedSession) {
  let reply = () => {};
  session.delay = new Promise((resolve) => {
    reply = resolve;
  });
  return reply;
}
