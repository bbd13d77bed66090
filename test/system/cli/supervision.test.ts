import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { until } from '../../support/servers/process.ts';
import { PROCESS_TREE, processTreeOf } from './process-tree.ts';
import { isAtWork, PAUSE, queued, type Run, Shell, SIDE_BY_SIDE } from './shell.ts';

const SIGNALS = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2'] as const;

/** Names each signal that it gets, and its parent. It answers the first SIGALRM, and exits 5 on the second. */
const LISTENER = `
for (const signal of ${JSON.stringify(SIGNALS)}) process.on(signal, () => console.log(signal));
process.once('SIGALRM', () => {
  process.on('SIGALRM', () => process.exit(5));
  console.log('supervised');
});
console.log('child of', process.ppid, 'ready');
setInterval(() => {}, 1000);`;

async function listening(start: (shell: Shell, line: string) => Run) {
  const shell = new Shell();
  writeFileSync(join(shell.folder, 'listener.cjs'), LISTENER);
  const run = start(shell, 'exec holdfast run x -- node listener.cjs');
  const pid = Number((await run.prints(/child of (\d+) ready/))[1]);
  // The command can be ready before holdfast is, which passes nothing on until then.
  process.kill(pid, 'SIGALRM');
  await run.prints(/supervised/);
  return {
    shell,
    run,
    pid,
    /** Returns the signals that came before a last one, which holdfast delays as it would any second copy. */
    async heard() {
      process.kill(pid, 'SIGALRM');
      const { status, stdout } = await run.done;
      assert.equal(status, 5);
      return stdout.match(/SIG[A-Z\d]+/g);
    },
  };
}

const PLACES = {
  'off a terminal': (shell: Shell, line: string) => shell.script(line),
  'on a terminal': (shell: Shell, line: string) => shell.terminal(`export NO_COLOR=1; ${line}`),
};

describe('supervision', SIDE_BY_SIDE, () => {
  for (const [place, start] of Object.entries(PLACES)) {
    it(`${place}, each signal is passed on once, and the lock is kept`, async () => {
      const { shell, run, pid, heard } = await listening(start);
      for (const signal of SIGNALS) {
        process.kill(pid, signal);
        await run.prints(RegExp(signal));
      }
      await shell.fails(75, /could not take/, 'run x -n -- true');
      assert.deepEqual(await heard(), SIGNALS);
    });

    it(`${place}, a signal to the whole process group arrives once`, async () => {
      const { run, pid, heard } = await listening(start);
      process.kill(-pid, 'SIGTERM');
      await run.prints(/SIGTERM/);
      assert.deepEqual(await heard(), ['SIGTERM']);
    });

    it(`${place}, SIGKILL to holdfast ends the whole process tree`, async () => {
      // The outer shell stays, so that no hang-up does the work for us.
      const run = start(new Shell(), `holdfast run x -c '${PROCESS_TREE}'; ${PAUSE}`);
      const { supervisor, members } = await processTreeOf(run);
      process.kill(supervisor, 'SIGKILL');
      await until('the process tree to end', () => !members.some(isAtWork));
      await run.resume();
    });

    it(`${place}, a forced release ends the whole process tree, and exits 76`, async () => {
      const shell = new Shell({ lease: true });
      const run = start(shell, `holdfast run x --lease 6 --kill-after 0.1 -c '${PROCESS_TREE}' 2>&1`);
      const { members } = await processTreeOf(run);
      assert.equal(await shell.output('release x --force'), 'Ended 1 hold on "x".\n');
      await run.prints(/holdfast: lock "x" was lost/);
      assert.deepEqual(members.filter(isAtWork), []);
      assert.equal((await run.done).status, 76);
    });

    it(`${place}, what an interrupted shell leaves running is ended before the lock is freed`, async () => {
      const shell = new Shell();
      const tree = PROCESS_TREE.replace('echo "tree', 'trap - TERM; echo "tree');
      const run = start(shell, `holdfast run x --kill-after 0.1 -c '${tree}'`);
      const { supervisor, members } = await processTreeOf(run);
      const successor = (await shell.connect()).mutex('x').run(() => members.filter(isAtWork));
      process.kill(supervisor, 'SIGTERM');
      assert.deepEqual(await successor, []);
      assert.equal((await run.done).status, 143);
    });
  }

  it('Ctrl-C and Ctrl-\\ reach the command once each', async () => {
    const { run, heard } = await listening(PLACES['on a terminal']);
    run.type('\x03');
    await run.prints(/SIGINT/);
    run.type('\x1c');
    await run.prints(/SIGQUIT/);
    assert.deepEqual(await heard(), ['SIGINT', 'SIGQUIT']);
  });

  it('Ctrl-C ends a plain command with 130, and frees the lease', async () => {
    const shell = new Shell({ lease: true });
    const run = shell.terminal(`exec holdfast run x -c '${PAUSE}'`);
    await run.prints(/ready/);
    run.type('\x03');
    assert.equal((await run.done).status, 130);
    assert.equal(await shell.output('list'), '');
  });

  it('an interactive command has the terminal, and can be suspended and resumed', async () => {
    const run = new Shell().terminal('exec sh -i');
    const command = 'test -t 0 -a -t 1 && printf "%s name? " $$; read -r name </dev/tty; echo "hello $name"';
    run.type(`holdfast run x -c '${command}'\n`);
    const [, pid] = await run.prints(/(\d+) name\? /);
    run.type('\x1a');
    await run.prints(/Stopped|Suspended/);
    // The shell waits only for holdfast. Until the command has stopped too, its `read` can take a keystroke.
    await until('the command to stop', () => !isAtWork(pid));
    run.type('fg; exit\nAda\n');
    await run.prints(/hello Ada/);
    assert.equal((await run.done).status, 0);
  });

  it('a signal during the wait exits 128+n, and gives up the place in line', async () => {
    const shell = new Shell({ lease: true });
    const locks = await shell.connect();
    await locks.mutex('x').acquire();
    const waiter = shell.start('run x -- echo ran');
    await queued(locks, 'x');
    waiter.child.kill('SIGHUP');
    assert.deepEqual(await waiter.done, { status: 128 + constants.signals.SIGHUP, stdout: '', stderr: '' });
    assert.ok(!(await locks.inspect('x')).waiters);
  });

  it('on a loss the command gets SIGTERM and time to tidy up, but its status does not count', async () => {
    const shell = new Shell({ lease: true });
    const run = shell.start(
      'run x --lease 9 -c',
      'trap "echo tidied; exit 0" TERM; echo ready; sleep 300 & wait',
    );
    await run.prints(/ready/);
    await (await shell.connect()).forceRelease('x');
    const { status, stdout } = await run.done;
    assert.deepEqual([status, stdout], [76, 'ready\ntidied\n']);
  });

  it('a command outlasts its lease many times over while holdfast renews it', async () => {
    const shell = new Shell({ lease: true });
    const holder = await shell.hold('x --lease 4');
    assert.equal(await (await shell.connect()).mutex('x').tryAcquire({ timeout: '9s' }), null);
    await holder.resume();
  });

  it('a frozen holdfast has its process tree stopped before the lease ends', async () => {
    const shell = new Shell({ lease: true });
    const run = shell.start('run x --lease 10 -c', PROCESS_TREE);
    const { supervisor, members } = await processTreeOf(run);
    process.kill(supervisor, 'SIGSTOP');
    assert.deepEqual(await (await shell.connect()).mutex('x').run(() => members.filter(isAtWork)), []);
    process.kill(supervisor, 'SIGCONT');
    assert.equal((await run.done).status, 76);
  });

  it('on a terminal a long wait shows the holder, and the line is gone before the command starts', async () => {
    const shell = new Shell({ lease: true });
    const holder = await shell.hold('x --owner web-1 --note', 'nightly\x1b[2J');
    const run = shell.terminal('holdfast run x -- echo ran');
    await run.prints(/waiting \ds for lock "x", held by web-1 for .* \(nightly\\u001b\[2J\)/);
    await holder.resume();
    assert.ok((await run.done).stdout.endsWith('\r\x1b[Kran\r\n'));
  });
});
