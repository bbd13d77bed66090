import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { until } from '../../support/servers/process.ts';
import { isAtWork, queued, Shell, SIDE_BY_SIDE } from './shell.ts';

describe('run', SIDE_BY_SIDE, () => {
  it('leaves the streams and the arguments to the command', async () => {
    const line = 'cat; printf "[%s]" "$HOLDFAST_NAME" "$@"; echo oops >&2';
    const run = new Shell().start('run', 'a $name', '--', 'sh', '-c', line, 'sh', '$(x) *', '', '-n', '--');
    run.child.stdin.end('input');
    assert.deepEqual(await run.done, {
      status: 0,
      stdout: 'input[a $name][$(x) *][][-n][--]',
      stderr: 'oops\n',
    });
  });

  it("exits with the command's status, or 128+n for its signal", async () => {
    const shell = new Shell();
    assert.deepEqual(await shell.run('run x -c', 'exit 7'), { status: 7, stdout: '', stderr: '' });
    assert.equal((await shell.run('run x -n -c', 'kill -s KILL $$')).status, 137);
  });

  it('exits 127 or 126 if the command cannot start, and frees the lease', async () => {
    const shell = new Shell({ lease: true });
    writeFileSync(join(shell.folder, 'text'), '');
    await shell.fails(127, /"no such": not found; for a line of shell, use -c/, 'run x --', 'no such');
    await shell.fails(126, /permission denied/, 'run x -n -- ./text');
    await shell.fails(126, /ENOTDIR/, 'run x -n -- ./text/below');
    assert.equal(await shell.output('list'), '');
  });

  it('exits 75 on a busy lock and names the holder; -E changes the status', async () => {
    const shell = new Shell({ lease: true });
    const holder = await shell.hold('x --owner web-1 --note nightly');
    await shell.fails(
      75,
      /could not take lock "x": held by web-1 for .* \(nightly\)/,
      'run x -n -- echo ran',
    );
    await shell.fails(
      9,
      /timed out after 200ms waiting for lock "x": held by/,
      'run x -w 0.2 -E 9 -- echo ran',
    );
    assert.deepEqual(await shell.run('run x -nE0 -- echo ran'), { status: 0, stdout: '', stderr: '' });
    await holder.resume();
  });

  it('waits its turn, silently off a terminal', async () => {
    const shell = new Shell({ lease: true });
    const locks = await shell.connect();
    const held = await locks.mutex('x').acquire();
    const waiter = shell.start('run x -- echo ran');
    await queued(locks, 'x');
    assert.equal(waiter.stdout, '');
    await held.release();
    assert.deepEqual(await waiter.done, { status: 0, stdout: 'ran\n', stderr: '' });
  });

  it('--shared admits readers and keeps writers out', async () => {
    const shell = new Shell();
    const reader = await shell.hold('x -s');
    await shell.output('run x --shared -n -- true');
    await shell.fails(75, /could not take/, 'run x --no-wait -- true');
    await reader.resume();
  });

  it('--limit admits that many', async () => {
    const shell = new Shell();
    const [first, second] = [await shell.hold('x --limit 2'), await shell.hold('x --limit 2')];
    await shell.fails(75, /could not take/, 'run x --limit 2 -n -- true');
    await first.resume();
    await shell.output('run x --limit 2 -n -- true');
    await second.resume();
  });

  it('--namespace and its variable keep names apart', async () => {
    const shell = new Shell();
    const holder = await shell.hold('x --namespace staging');
    await shell.output('run x -n -- true');
    shell.env.HOLDFAST_NAMESPACE = 'staging';
    await shell.fails(75, /could not take/, 'run x -n -- true');
    await holder.resume();
  });

  it("--fence gives rising tokens, and an inner run does not inherit the outer one's", async () => {
    const shell = new Shell();
    const first = await shell.output('run x --fence -- printenv HOLDFAST_FENCE');
    const second = await shell.output('run x --fence -- printenv HOLDFAST_FENCE');
    assert.match(first, /^\d+\n$/);
    assert.ok(Number(second) > Number(first));
    const inner = 'echo "$HOLDFAST_NAME [$HOLDFAST_FENCE]"';
    assert.equal(await shell.output('run x --fence -- holdfast run y -c', inner), 'y []\n');
  });

  it('--cooldown runs a job once among replicas, even one that fails', async () => {
    const shell = new Shell();
    const job = ['run job --cooldown 1h -c', 'echo ran >> log; exit 3'] as const;
    const replicas = await Promise.all([1, 2, 3, 4].map(() => shell.run(...job)));
    assert.deepEqual(replicas.map(({ status }) => status).sort(), [3, 75, 75, 75]);
    await shell.fails(75, /skipped "job": its last run started less than 1h ago/, ...job);
    assert.deepEqual(await shell.run(...job, '-E', '0'), { status: 0, stdout: '', stderr: '' });
    assert.equal(readFileSync(join(shell.folder, 'log'), 'utf8'), 'ran\n');
  });

  it('--cooldown lets the job run again afterwards, and does not queue behind a long run', async () => {
    const shell = new Shell();
    const first = await shell.hold('job --cooldown 1ms');
    await shell.fails(75, /could not take/, 'run job --cooldown 1ms -- true');
    await first.resume();
    await shell.output('run job --cooldown 1ms -- true');
  });

  it('with no URL uses files, and says that they cover one machine', async () => {
    const shell = new Shell();
    delete shell.env.HOLDFAST_URL;
    const { status, stdout, stderr } = await shell.run('schema');
    assert.deepEqual([status, stdout], [0, '']);
    assert.match(stderr, /using file:, which covers this machine only/);
  });

  it('leaves alone what a finished command put in the background', async (t) => {
    const shell = new Shell();
    const pid = (await shell.output('run x -c', 'sleep 300 >/dev/null 2>&1 & echo $!')).trim();
    t.after(() => process.kill(Number(pid)));
    await shell.output('run x -n -- true');
    assert.ok(isAtWork(pid));
  });

  it('leaves no helper of its own behind', async () => {
    const shell = new Shell({ lease: true });
    const holder = await shell.hold('x');
    const { stdout } = await shell.script(`grep -ls '^PPid:.${holder.child.pid}$' /proc/[0-9]*/status`).done;
    const children = stdout.match(/\d+/g) ?? [];
    assert.ok(children.length > 1);
    await holder.resume();
    await until('the helpers to end', () => !children.some(isAtWork));
  });
});
