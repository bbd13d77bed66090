import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { bin, PAUSE, Shell, SIDE_BY_SIDE } from './shell.ts';

/** Each is run with `$F` as the real flock and as a link to holdfast. */
const LINES = [
  '$F f sh -c "exit 7"; echo $?; $F f -c "kill \\$\\$"',
  '$F f; echo $?; $F f -c a b; echo $?; $F -z f true; echo $?; $F --c f true',
  '$F f ./missing; echo $?; $F missing/f true; echo $?; $F -Fo f true',
  'flock f $F -n f echo ran; echo $?; flock f $F --time=.1 -E9 f echo ran',
  '$F -e f flock -n f echo ran; echo $?; $F -xs . flock -sn . echo shared',
  'flock f $F -u f echo ran; $F -w 5 f -c "rm f; echo deleted"',
  'printf "#!/bin/sh\\necho self" >s; chmod +x s; $F --nb s ./s',
  'for o in -x -o; do $F $o f$o -c "sleep 300 >&- 2>&- & echo \\$! >pid"; flock -n f$o true; echo $?; kill $(cat pid); done',
];

function withLink(name: string): Shell {
  const shell = new Shell();
  mkdirSync(join(shell.folder, 'links'));
  symlinkSync(join(bin, 'holdfast'), join(shell.folder, 'links', name));
  return shell;
}

describe('beside flock(1)', SIDE_BY_SIDE, () => {
  for (const line of LINES) {
    it(line, async () => {
      const [real, ours] = await Promise.all(
        ['flock', 'links/flock'].map((tool) => withLink('flock').script(`F=${tool}; ${line}`).done),
      );
      assert.deepEqual([ours.status, ours.stdout], [real.status, real.stdout], ours.stderr);
    });
  }

  it('run --file waits for the real one, and a path as a name gets a warning', async () => {
    const shell = new Shell();
    writeFileSync(join(shell.folder, 'job.lock'), '');
    const real = shell.script(`flock job.lock -c '${PAUSE}'`);
    await real.prints(/ready/);
    await shell.fails(9, /job\.lock/, 'run x --file job.lock --timeout 0 --conflict-exit-code 9 -- true');
    await shell.fails(0, /the file is not locked; .* use --file/, 'run job.lock -n -- true');
    await real.resume();
    assert.equal((await shell.run('run --file job.lock -- flock -n job.lock true')).status, 1);
  });

  for (const tool of ['withlock', 'awsflock']) {
    it(`a link named ${tool} acts as that tool`, async () => {
      const { stdout } = await withLink(tool).script(`links/${tool} --help`).done;
      assert.ok(stdout.startsWith(`Usage: holdfast ${tool} `));
    });
  }
});
