import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runCommand } from '../run-command.ts';
import { EXPIRY, SEARCHES } from './bounds.ts';
import type { Bounds } from './model.ts';
import { search } from './search.ts';
import { conditionalWrites, type Server, serverSideRules } from './servers.ts';

const NO_FAULTS: Bounds = { clients: ['short lease', 'plain'], lost: 0, repeated: 0, jumps: [] };

test('the lease engine keeps its promises in every interleaving within the small bounds', async () => {
  const output = await runCommand('--exhaustive', 'small');
  assert.equal(output.match(/ interleavings, /g).length, SEARCHES.small.length);
  assert.match(output, /^No violation$/m);
});

test('it counts interleavings exactly', async () => {
  // Readers never wait. Each has five steps: a request and an answer, its call of release(), and two more messages.
  const count = async (...clients: Bounds['clients']) =>
    (await search(serverSideRules, { ...NO_FAULTS, clients })).interleavings;
  assert.equal(await count('reads'), 1);
  // There are 10! / (5! 5!) ways to merge two such lists, and half of them differ only in which reader is which.
  assert.equal(await count('reads', 'reads'), 252 / 2);
});

/** `server`, with each request changed by `distort` before it is served. */
function broken(server: Server, distort: (request, record, now: number) => object): Server {
  return {
    ...server,
    serve: (record, request, now) => server.serve(record, distort(request, record, now), now),
  };
}

/** Each flaw shows only with its fault, so these also show that the search tries every kind. */
const FLAWS: [string, Server, Partial<Bounds>, RegExp][] = [
  [
    'a server on which a repeated release frees the next holder',
    broken(serverSideRules, (request) => (request.op === 'release' ? { op: 'evict' } : request)),
    { clients: ['plain', 'plain', 'plain'], repeated: 1 },
    /^exclusion/,
  ],
  [
    'a store whose clock runs fast',
    {
      ...conditionalWrites,
      serve: (record, request, now) => conditionalWrites.serve(record, request, now * 50),
    },
    { jumps: EXPIRY },
    /^exclusion/,
  ],
  [
    'a server on which an entry never expires',
    { ...serverSideRules, serve: (record, request) => serverSideRules.serve(record, request, 0) },
    { repeated: 1 },
    /^stuck/,
  ],
  [
    'a server that takes a retry for a new claim',
    broken(serverSideRules, (request, { holders }) =>
      request.op === 'acquire' && request.beat > 1 && holders.length > 0
        ? { ...request, id: `${request.id}0`, mode: 'null' }
        : request,
    ),
    { clients: ['plain'], lost: 1 },
    /^left behind/,
  ],
];

for (const [flaw, server, fault, expected] of FLAWS) {
  test(`it catches ${flaw}, and only with the fault that exposes it`, async () => {
    const { clients = NO_FAULTS.clients } = fault;
    assert.equal((await search(server, { ...NO_FAULTS, clients })).violation, undefined);
    assert.match((await search(server, { ...NO_FAULTS, ...fault })).violation?.message ?? 'none', expected);
  });
}

test('it catches a store that ignores versions, and lists the steps that show it', async () => {
  const server = broken(conditionalWrites, (request, { stored }) => ({
    ...request,
    version: stored?.version,
  }));
  const { violation } = await search(server, NO_FAULTS);
  assert.match(violation.message, /^exclusion/);
  assert.match(violation.trace[0], /^deliver request 0 of c1: {"op":"write"/);
});
