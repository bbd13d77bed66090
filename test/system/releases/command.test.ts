// A script written for release 1's command gets the same flags, output and exit statuses from today's.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { release1Command } from '../../support/release.ts';
import { PAUSE, Run, Shell, SIDE_BY_SIDE } from '../cli/shell.ts';

type Start = (words: string, ...rest: string[]) => Run;

const commands = (shell: Shell): Record<'old' | 'today', Start> => ({
  old: (words, ...rest) =>
    new Run(process.execPath, [release1Command(), ...words.split(' '), ...rest], shell.folder, shell.env),
  today: (words, ...rest) => shell.start(words, ...rest),
});

const helpOf = async (start: Start, words: string) => (await start(`${words} --help`.trim()).done).stdout;

/** Each flag in a help page, with its short form and whether it takes a value. */
const flagsIn = (help: string) =>
  [...help.matchAll(/^ +(?:(-\w), )?(--[\w-]+)( [A-Z]\S*)?/gm)].flatMap(([, short, long, value]) =>
    [short, long].filter(Boolean).map((name) => `${name}${value ? ' VALUE' : ''}`),
  );

describe("release 1's command", SIDE_BY_SIDE, () => {
  test('has no command or flag that is gone', async () => {
    const { old, today } = commands(new Shell());
    const names = [...(await helpOf(old, '')).matchAll(/^ {2}(\w+) {2}/gm)].map(([, name]) => name);
    assert.equal(names.length, 11);
    // withlock's help lists no flags. The interop tests run it beside the real tool.
    const awsflock = ['create-table', 'acquire', 'renew', 'release'].map((name) => `awsflock ${name}`);
    for (const name of [...names.filter((name) => !/withlock|awsflock/.test(name)), ...awsflock]) {
      const [before, now] = (await Promise.all([helpOf(old, name), helpOf(today, name)])).map(flagsIn);
      assert.ok(before.length > 0, name);
      assert.deepEqual(
        before.filter((flag) => !now.includes(flag)),
        [],
        name,
      );
    }
  });

  for (const [holding, trying] of [
    ['old', 'today'],
    ['today', 'old'],
  ] as const) {
    test(`exit statuses of the ${trying} command, beside a holder that runs the ${holding} one`, async () => {
      const both = commands(new Shell({ lease: true }));
      const [hold, start] = [both[holding], both[trying]];
      const ends = async (status: number, words: string, ...rest: string[]) => {
        const ended = await start(words, ...rest).done;
        assert.equal(ended.status, status, `${words}: ${ended.stderr}`);
        return ended.stdout;
      };
      const holder = hold('run job --owner me --note why -c', PAUSE);
      await holder.prints(/ready/);
      await ends(75, 'run job -n -- true');
      await ends(75, 'run job -s -w 0.1 -- true');
      await ends(9, 'run job -n -E 9 -- true');
      const { name, holders } = JSON.parse(await ends(0, 'show job --json'));
      assert.deepEqual([name, holders[0].owner, holders[0].note], ['job', 'me', 'why']);
      assert.equal(JSON.parse(await ends(0, 'list --json'))[0].name, 'job');
      await holder.resume();

      assert.match(
        await ends(7, 'run job --fence -c', 'echo $HOLDFAST_NAME $HOLDFAST_FENCE; exit 7'),
        /^job \d+\n$/,
      );
      await ends(143, 'run job -c', 'kill $$');
      await ends(126, 'run job -- /');
      await ends(127, 'run job -- no-such-program');
      await ends(64, 'run job --no-such-flag -- true');
      await ends(69, 'run job --url redis://127.0.0.1:1 -- true');
      await ends(0, 'doctor');

      await hold('run report --cooldown 1h -- true').done;
      await ends(75, 'run report --cooldown 1h -- true');

      const id = (await hold('acquire deploy --lease 1m').done).stdout.trim();
      await ends(0, 'renew deploy', id);
      await ends(0, 'release deploy', id);
      await ends(76, 'renew deploy', id);
    });
  }
});
