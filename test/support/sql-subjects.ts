import assert from 'node:assert/strict';
import type { TestContext } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import type { Backend } from '../../src/core/contracts.ts';
import { createLocks, type Options } from '../../src/index.ts';
import type { Subject } from '../../src/testing/index.ts';
import { LEASE } from './traits.ts';

export const withParams = (url: string, params: string) => `${url}${url.includes('?') ? '&' : '?'}${params}`;

/** The same server as that of `sessions`, with `engine=lease`. */
export function withLeases({ name, url, module, restart }: Subject, remains: Subject['remains']): Subject {
  return {
    name: `${name} with engine=lease`,
    url: withParams(url, 'engine=lease'),
    engine: 'lease',
    capabilities: LEASE,
    pushes: false,
    module,
    restart,
    remains,
  };
}

/** Connected locks that close with the test. */
export async function open(t: TestContext, backend: Backend, options?: Options) {
  const locks = createLocks(backend, options);
  t.after(() => locks.close());
  await locks.ready();
  return locks;
}

/** What `holdfast doctor` would report, as the level of each check. */
export async function levelsOf(backend: Backend) {
  const findings = (await backend.setup?.diagnose?.()) ?? [];
  return Object.fromEntries(findings.map(({ check, level }) => [check, level]));
}

/** Time that moves only when told to, a ping's interval at a step. */
export function skippingTime() {
  let nowMs = 0;
  const timers = new Set<{ timeMs: number; fire(): void }>();
  return {
    now: () => nowMs,
    at(timeMs: number, fire: () => void) {
      const timer = { timeMs, fire };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    async pass(ms: number) {
      for (const endMs = nowMs + ms; nowMs < endMs; nowMs += 5000) {
        for (const timer of [...timers]) if (timer.timeMs <= nowMs && timers.delete(timer)) timer.fire();
        await setImmediate();
      }
    },
  };
}

/** Asserts that a hold stands while the user's own statement occupies their connection for what seems like minutes. */
export async function outlastsSilence(
  t: TestContext,
  backend: Backend,
  statement: { begin(): Promise<unknown>; end(): Promise<unknown> },
) {
  const time = skippingTime();
  const held = await (await open(t, { ...backend, time })).mutex('migration').acquire();
  const running = statement.begin();
  await time.pass(300_000);
  await statement.end();
  await running;
  assert.equal(await held.release(), true);
}
