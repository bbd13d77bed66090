import assert from 'node:assert/strict';
import { test } from 'node:test';
import { FLAWS, textbookEngine } from '../torture/textbook.ts';
import { runCommand } from './run-command.ts';
import { RulesServer, StoreServer } from './servers/lease.ts';
import { QueueServer } from './servers/queue.ts';
import { SessionServer } from './servers/session.ts';
import { ENGINES, type NewServer, simulate, WORKLOADS } from './simulate.ts';

/** Long holds of a mutex, under which an overlap shows soonest. */
const WORKLOAD = { ...WORKLOADS.locks, kinds: ['mutex'], callers: [1, 1, 1], longHolds: 0.8 };

/** The first of these seeds that breaks the rule. */
async function firstToBreak(rule: string, newServer: NewServer, seeds = 200): Promise<number | undefined> {
  for (let seed = 1; seed <= seeds; seed++) {
    const { violations } = await simulate(seed, newServer, WORKLOAD);
    if (violations.some((violation) => violation.rule === rule)) return seed;
  }
  return undefined;
}

test('the three engines keep their promises in 3,000 schedules', async () => {
  const output = await runCommand('--schedules', '3000');
  for (const engine of Object.keys(ENGINES))
    assert.match(output, new RegExp(`^${engine}: 1,000 schedules`, 'm'));
  assert.match(output, /^Seeds 1 to 3000: no violation/m);
});

test('a seed replays exactly, whatever ran before it', async () => {
  const replay = async (seed: number) => {
    const { history, events } = await simulate(seed);
    const holds = [...history.holds.values()].map(({ id, ...hold }) => hold);
    return JSON.stringify([events, holds, history.faults, history.writes, history.outcomesByKind]);
  };
  const runs: string[] = [];
  for (let seed = 0; seed < 90; seed++) runs.push(await replay(seed));
  for (let seed = 89; seed >= 0; seed--) assert.equal(await replay(seed), runs[seed], `seed ${seed}`);
  assert.equal(new Set(runs).size, runs.length);
});

test('every kind of operation gets done on every engine', async () => {
  const { locks, options, recipes } = WORKLOADS;
  const missing: string[] = [];
  for (const [engine, newServer] of Object.entries(ENGINES)) {
    for (const workload of [locks, options, recipes]) {
      let kinds = workload === options ? [...workload.kinds, 'hand over'] : workload.kinds;
      for (let seed = 1; seed <= 200 && kinds.length > 0; seed++) {
        const { outcomesByKind } = (await simulate(seed, newServer, workload)).history;
        kinds = kinds.filter((kind) => !outcomesByKind[kind]?.done);
      }
      missing.push(...kinds.map((kind) => `${engine}: ${kind}`));
    }
  }
  assert.deepEqual(missing, []);
});

const textbook = (flaw) => (surroundings) => {
  const server = new StoreServer(surroundings);
  const open = (context, client) => textbookEngine(context, server.records.storeFor(client), flaw);
  return Object.assign(server, { open, canExtend: false });
};

for (const flaw of FLAWS) {
  test(`it catches a broken lease engine: ${flaw}`, async () => {
    assert.ok(await firstToBreak('exclusion', textbook(flaw), 3000));
  });
}

test('the same engine passes without its flaws', async () => {
  assert.equal(await firstToBreak('exclusion', textbook('none')), undefined);
});

class ReleasesAnyHolder extends RulesServer {
  override apply(key, request) {
    const answer = super.apply(key, request);
    if (request.op === 'release' && answer.is === 'gone') super.apply(key, { op: 'evict' });
    return answer;
  }
}

class IgnoresTheRenewalThread extends RulesServer {
  override open(context, client) {
    return Object.assign(super.open(context, client), { extend: async () => true });
  }
}

class DropsSessionsEarly extends SessionServer {
  override connect(client, options) {
    return super.connect(client, { ...options, leaseMs: options.leaseMs && options.leaseMs / 2 });
  }
}

class IgnoresUnlocks extends SessionServer {
  override connect(client, options) {
    return Object.assign(super.connect(client, options), { unlock: () => true });
  }
}

class IgnoresKeepAlives extends QueueServer {
  readonly #started = new Set<string>();

  override keepAlive(id) {
    if (this.#started.has(id)) return true;
    this.#started.add(id);
    return super.keepAlive(id);
  }
}

class RevisionsGoBack extends QueueServer {
  override nextRevision() {
    return super.nextRevision() % 4n;
  }
}

for (const [flaw, rule, Broken] of [
  ['a lease server on which a late release frees any holder', 'exclusion', ReleasesAnyHolder],
  ['a session server that drops a silent session before its lease is over', 'exclusion', DropsSessionsEarly],
  ['an `Engine.extend` that renews nothing', 'exclusion', IgnoresTheRenewalThread],
  ['a session server that ignores unlocks', 'left behind', IgnoresUnlocks],
  ['a queue server that answers keep-alives and ignores them', 'exclusion', IgnoresKeepAlives],
  ['a queue server whose revisions go back', 'fencing', RevisionsGoBack],
] as const) {
  test(`it catches ${flaw}`, async () => {
    assert.ok(await firstToBreak(rule, (surroundings) => new Broken(surroundings), 3000));
  });
}
