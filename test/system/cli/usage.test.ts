import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { manifest } from '../../../scripts/project.js';
import { Shell, SIDE_BY_SIDE } from './shell.ts';

const MISTAKES: [words: string, advice: RegExp][] = [
  ['', /a command is missing/],
  ['lsit', /did you mean "list"/],
  ['constructor', /unknown command/],
  ['--json list', /command comes before its options/],
  ['run', /NAME is missing; usage: holdfast run NAME/],
  ['run x', /command to run is missing/],
  ['run x true', /put -- before the command/],
  ['run x -c true -- true', /not both/],
  ['run x --nowait -c true', /did you mean --no-wait/],
  ['run x -z -c true', /"-z"; see holdfast run --help/],
  ['run x --fence=1 -c true', /takes no value/],
  ['run x --url -n -c true', /--url needs a value/],
  ['run x --url= -c true', /--url is empty/],
  ['run x --url postgress://db -c true', /did you mean "postgres"/],
  ['run x -w soon -c true', /--wait takes a duration such as/],
  ['run x -n -w 1 -c true', /do not go together/],
  ['run x -s --limit 2 -c true', /do not go together/],
  ['run x -s --fence -c true', /do not go together/],
  ['run x --limit 0 -c true', /--limit takes a whole number from 1/],
  ['run x -E 256 -c true', /from 0 to 255/],
  ['run x --lease 0 -c true', /lease must be at least/],
  [`run ${'x'.repeat(1025)} -c true`, /too long/],
  ['run x ls -l', /put -- before the command/],
  ['run x redis://db -c true', /a URL goes after --url/],
  ['run x y --fence -c true', /--fence takes one lock/],
  ['run x --permits 2 -c true', /--permits goes with --limit/],
  ['run x --url-file missing -c true', /cannot read the --url-file file: ENOENT/],
  ['run x --dotenv missing -c true', /cannot read the --dotenv file: ENOENT/],
  ['run x --url-env UNSET -c true', /UNSET is not set/],
  ['show -123', /a key goes after --key/],
  ['flock 9', /descriptor is not supported/],
  ['acquire x', /--lease is missing/],
  ['acquire x --lease 5', /\?engine=lease.*plain URL does not see a lease/],
  ['renew x', /ID is missing/],
  ['release x', /one of: the id .*, --force for any holder, or --cooldown/],
  ['release x id --kill-session', /goes with --force/],
  ['doctor memory://', /a URL goes after --url/],
  ['init --tag team', /KEY=VALUE/],
  ['init --read-capacity 5', /give both or neither/],
];

describe('a usage mistake gets one line of advice and status 64', SIDE_BY_SIDE, () => {
  const shell = new Shell();
  for (const [words, advice] of MISTAKES) {
    it(`holdfast ${words.slice(0, 40)}`, () => shell.fails(64, advice, words));
  }

  it('an empty HOLDFAST_URL, and the command does not run', async () => {
    const shell = new Shell({ url: '' });
    await shell.fails(64, /HOLDFAST_URL is empty/, 'run x -- touch ran');
    assert.ok(!existsSync(join(shell.folder, 'ran')));
  });

  it('a stray character from a Windows .env, and the command does not run', async () => {
    const shell = new Shell();
    await shell.fails(64, /NAME is "job\\r", and its stray "\\r"/, 'run', 'job\r', '-c', 'touch ran');
    await shell.fails(64, /NAME is "\\ufeffjob"/, 'acquire --lease 5', '\ufeffjob');
    await shell.fails(64, /--namespace is "shop\\n"/, 'list --namespace', 'shop\n');
    shell.env.HOLDFAST_NAMESPACE = 'shop\r';
    for (const words of ['run job -- touch ran', 'show job', 'doctor'])
      await shell.fails(64, /HOLDFAST_NAMESPACE is "shop\\r"/, words);
    assert.ok(!existsSync(join(shell.folder, 'ran')));
  });

  it('a URL in the wrong place, without its password', async () => {
    for (const [url, masked] of [
      ['postgres://app:p@ss/w0rd@db/app', /"postgres:\/\/app:\*\*\*@db\/app"/],
      [`redis://:${'w0rd'.repeat(30)}@db`, /"redis:\/\/:\*\*\*…"/],
      ['sqlserver://db;user=sa;password={w0;rd};x=y', /;password=\*\*\*;x=y"/],
    ] as const) {
      await shell.fails(64, masked, url);
    }
  });
});

describe('help', SIDE_BY_SIDE, () => {
  const shell = new Shell();

  it('each command has a page that fits 80 columns', async () => {
    const overview = await shell.output('--help');
    const commands = [...overview.matchAll(/^ {2}(\w+) {2}/gm)].map(([, name]) => name);
    assert.ok(commands.includes('run') && commands.includes('doctor'));
    const nested = ['create-table', 'acquire', 'renew', 'release'].map((name) => `awsflock ${name}`);
    for (const command of [...commands, ...nested]) {
      const page = await shell.output(`${command} --help`);
      assert.ok(page.startsWith(`Usage: holdfast ${command} `));
      assert.doesNotMatch(overview + page, /^.{81,}/m);
    }
  });

  it("--help after -- is the command's", async () => {
    assert.equal(await shell.output('run x -- printf %s --help'), '--help');
  });

  it('--version', async () => {
    assert.equal(await shell.output('--version'), `${manifest.version}\n`);
  });
});
