import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { file } from '../../../src/backends/file/index.ts';
import { createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { isBusy, pending, staysPending } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { contest, open, won } from './contest.ts';
import { keysIn, NAME } from './vectors.ts';

/** The real flock(1). With `deletes`, it removes the file before it lets go, as DistributedLock does. */
async function flock(path: string, mode = '--exclusive', deletes = false) {
  const child = spawn('flock', ['--nonblock', mode, path, 'sh', '-c', 'echo held; read -r _']);
  const closed = once(child, 'close');
  if (!(await Promise.race([once(child.stdout, 'data'), closed.then(() => false)]))) return undefined;
  return () => {
    if (deletes) rmSync(path);
    child.stdin.end('\n');
    return closed;
  };
}

for (const [library, group] of [
  ['distributed-lock', 'distributedlock/file'],
  ['distributed-lock-rs', 'distributed-lock-rs/file'],
]) {
  describe(`${library} on files`, () => {
    const dir = tempFolder('interop');
    const url = `file://${dir}?interop=${library}`;
    const tryLock = () => flock(join(dir, ...keysIn(group)), '--exclusive', true);
    contest(url, { tryLock });

    it('does not settle for the file that the last holder deleted', async (t) => {
      const release = await won(tryLock());
      const waiter = pending((await open(t, url)).mutex(NAME).acquire());
      await staysPending(waiter);
      await release();
      await waiter.result;
      assert.equal(await tryLock(), undefined);
    });
  });
}

describe('symfony on files', () => {
  const dir = tempFolder('interop');
  const path = join(dir, ...keysIn('symfony/flock'));
  contest(`file://${dir}?interop=symfony`, {
    tryLock: () => flock(path),
    tryShared: () => flock(path, '--shared'),
  });
});

it('a key function meets flock(1), and leaves the file as it is', async () => {
  const dir = tempFolder('interop');
  const path = join(dir, 'backup.pid');
  writeFileSync(path, '123');
  await using locks = createLocks(interop((name) => `${name}.pid`, file({ dir })));
  await locks.mutex('backup').run(async () => assert.equal(await flock(path, '--shared'), undefined));
  const release = await won(flock(path));
  await isBusy(locks.readWrite('backup').read);
  await release();
  assert.equal(readFileSync(path, 'utf8'), '123');
});
