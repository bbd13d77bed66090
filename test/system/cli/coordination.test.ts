import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { PAUSE, Shell, SIDE_BY_SIDE } from './shell.ts';

const SILENT = { status: 0, stdout: '', stderr: '' };

describe('coordinating scripts', SIDE_BY_SIDE, () => {
  it('run takes several names or none, and says which is busy', async () => {
    const shell = new Shell({ lease: true });
    const holder = await shell.hold('b c');
    await shell.fails(75, /lock "c": held by/, 'run a c --nonblock -- true');
    assert.deepEqual(await shell.run('run a -n -- true'), SILENT);
    await shell.output('release b --force');
    assert.equal((await holder.done).status, 76);
  });

  it('--permits takes that many, and -q says nothing of it', async () => {
    const shell = new Shell();
    const holder = await shell.hold('x --limit 3 --permits 2');
    assert.deepEqual(await shell.run('run x --limit 3 --permits 2 -nq -- true'), { ...SILENT, status: 75 });
    await holder.resume();
  });

  it('--max-hold stops the command', () =>
    new Shell().fails(76, /was lost/, 'run x --max-hold 0.2 -- sleep 300'));

  it('wait and show --check follow a hold, and -v logs off a terminal', async () => {
    const shell = new Shell();
    const holder = await shell.hold('x --owner web-1');
    assert.equal((await shell.run('show x --check')).status, 75);
    await shell.fails(75, /timed out .* held by web-1/, 'wait x -w 0.1');
    const [waiter, next] = [shell.start('wait x -v'), shell.start('run x -v -- true')];
    for (const run of [waiter, next]) await run.prints(/waiting for lock "x", held by web-1/, 'stderr');
    await holder.resume();
    assert.equal((await waiter.done).status, 0);
    assert.match((await next.done).stderr, /\nholdfast: holding lock "x".*\nholdfast: released lock "x"/);
    await shell.output('show x --check');
  });

  it('lead restarts the command after a loss, and ends with it', async () => {
    const shell = new Shell();
    const leader = shell.start('lead x -c', `${PAUSE}; exit 3`);
    await leader.prints(/ready/);
    const standby = shell.start('lead x -v -- true');
    await standby.prints(/waiting/, 'stderr');
    standby.child.kill('SIGTERM');
    assert.equal((await standby.done).status, 143);
    await shell.output('release x --force --kill-session');
    await leader.prints(/ready\nready/);
    leader.type('\n');
    const { status, stderr } = await leader.done;
    assert.match(stderr, /was lost: .*; waiting to lead again/);
    assert.equal(status, 3);
  });

  it('a cooldown shows, can be cleared, and is not spent by a command that cannot start', async () => {
    const shell = new Shell();
    writeFileSync(join(shell.folder, 'broken'), '#!/no/such/shell\n', { mode: 0o755 });
    for (const job of ['-- ./missing', '-c ./missing', '-- ./broken'])
      await shell.fails(127, /not found/, `run x --cooldown 1h ${job}`);
    await shell.output('run x --cooldown 1h -- true');
    await shell.fails(75, /the cooldown ends in .*, at \d{4}-/, 'run x --cooldown 1h -- true');
    assert.match(await shell.output('show x'), /is free\.\nIts cooldown ends in /);
    assert.equal(await shell.output('release x --cooldown'), 'Cleared the cooldown of "x".\n');
    await shell.output('run x --cooldown 1h -- true');
  });

  it("a driver's warnings show only with -v", async () => {
    const shell = new Shell();
    const noise = "setImmediate(() => { process.emitWarning('old SDK'); console.warn('chatter'); })";
    writeFileSync(join(shell.folder, 'driver.cjs'), noise);
    shell.env.NODE_OPTIONS = '--require ./driver.cjs';
    assert.deepEqual(await shell.run('run x -- true'), SILENT);
    assert.match((await shell.run('run x -v -- true')).stderr, /holdfast: old SDK\n/);
  });
});
