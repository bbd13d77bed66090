// Servers: zsh, fish

import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { program } from '../../support/servers/programs.ts';
import { Shell, SIDE_BY_SIDE } from './shell.ts';

const SET_UP = {
  bash: ['bash --norc -i', 'source <(holdfast completion bash)'],
  zsh: [`${await program('zsh')} -fi`, 'autoload compinit; compinit -uD; source <(holdfast completion zsh)'],
};

describe('Tab completes commands and flags', SIDE_BY_SIDE, () => {
  for (const [name, [start, source]] of Object.entries(SET_UP)) {
    it(name, async () => {
      const terminal = new Shell().terminal(start);
      terminal.type(`${source}; holdfast() { echo "got $*."; }; echo loaded$?\n`);
      await terminal.prints(/loaded0/);
      terminal.type('holdfast ru\t x --cool\t\nholdfast awsf\tacq\t--lease-d\t\nexit\n');
      const { stdout } = await terminal.done;
      assert.match(stdout, /got run x --cooldown\./);
      assert.match(stdout, /got awsflock acquire --lease-duration\./);
    });
  }

  it('fish', async () => {
    const asks = ['ru', 'run x --cool', 'awsflock acquire --lease-d'].map(
      (line) => `complete -C "holdfast ${line}"`,
    );
    const line = `${await program('fish')} -c 'holdfast completion fish | source; ${asks.join('; ')}'`;
    const { stdout, stderr } = await new Shell().script(line).done;
    assert.deepEqual([stdout.match(/^\S+/gm), stderr], [['run', '--cooldown', '--lease-duration'], '']);
  });
});
