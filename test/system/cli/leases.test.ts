import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { queued, Shell, SIDE_BY_SIDE } from './shell.ts';

const HOUR_MS = 3_600_000;

describe('acquire, renew and release', SIDE_BY_SIDE, () => {
  it('a lease spans several steps under one id', async () => {
    const shell = new Shell({ lease: true });
    const locks = await shell.connect();
    const expiry = async () => Number((await locks.inspect('deploy')).holders[0].expires) - Date.now();
    const printed = await shell.output('acquire deploy --lease 1h --note v2');
    assert.match(printed, /^\w[\w.-]+\n$/);
    const id = printed.trim();
    await shell.fails(75, /held by .* \(v2\)/, 'acquire deploy --lease 1h -n');

    assert.equal(await shell.output('renew deploy --lease 3h', id), '');
    assert.equal(Math.round((await expiry()) / HOUR_MS), 3);
    await shell.output('renew deploy', id);
    assert.equal(Math.round((await expiry()) / HOUR_MS), 3);

    assert.equal(await shell.output('release deploy', id), '');
    assert.deepEqual((await locks.inspect('deploy')).holders, []);
    await shell.fails(76, /not held under that id/, 'release deploy', id);
  });

  it("a lapsed id exits 76, and cannot touch its successor's lease", async () => {
    const shell = new Shell({ lease: true });
    const lapsed = (await shell.output('acquire x --lease 1')).trim();
    const successor = (await shell.output('acquire x --lease 1h')).trim();
    await shell.fails(76, /lapsed/, 'renew x', lapsed);
    await shell.fails(76, /lapsed/, 'release x', lapsed);
    await shell.fails(76, /lapsed/, 'release x', 'not an id');
    assert.equal(await shell.output('release x --json', successor), '{"name":"x","released":1}\n');
  });

  it('acquire waits its turn, and --json gives the expiry', async () => {
    const shell = new Shell({ lease: true });
    const locks = await shell.connect();
    const held = await locks.mutex('x').acquire();
    const printed = shell.output('acquire x --lease 1h --wait 5m --json');
    await queued(locks, 'x');
    await held.release();
    const { name, id, expires } = JSON.parse(await printed);
    assert.deepEqual([name, Math.round((Date.parse(expires) - Date.now()) / HOUR_MS)], ['x', 1]);
    assert.equal(await locks.detached('x', id).release(), true);
  });

  it("a semaphore's permit is released by its id alone", async () => {
    const shell = new Shell({ lease: true });
    const id = (await shell.output('acquire x --limit 1 --lease 1h')).trim();
    await shell.fails(75, /could not take/, 'acquire x --limit 1 --lease 1h -n');
    await shell.output('release x', id);
    await shell.output('acquire x --limit 1 --lease 1h -n');
  });

  it('a lease whose id cannot be printed is given back', async () => {
    const shell = new Shell({ lease: true });
    const { status, stderr } = await shell.script('holdfast acquire x --lease 1h >/dev/full').done;
    assert.match(stderr, /cannot write the output/);
    assert.equal(status, 74);
    assert.equal(await shell.output('list'), '');
  });

  it('on session locks, renew and release name the way out', async () => {
    const shell = new Shell();
    for (const command of ['renew', 'release']) await shell.fails(64, /\?engine=lease/, `${command} x id`);
  });

  it('--force ends a lease, and on a free lock does nothing', async () => {
    const shell = new Shell({ lease: true });
    const id = (await shell.output('acquire x --lease 1h')).trim();
    assert.equal(await shell.output('release x --force --json'), '{"name":"x","released":1}\n');
    await shell.fails(76, /lapsed/, 'renew x', id);
    assert.equal(await shell.output('release x --force'), 'Nobody held "x".\n');
  });
});
