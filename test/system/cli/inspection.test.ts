import assert from 'node:assert/strict';
import { hostname } from 'node:os';
import { describe, it } from 'node:test';
import { queued, Shell, SIDE_BY_SIDE } from './shell.ts';

const ESCAPE = '\x1b';
const SELF = `${hostname()}:${process.pid}`;

/** The cells of a table, with each time as `T`. */
const cellsOf = (table: string) =>
  table
    .trimEnd()
    .split(/\r?\n/)
    .map((line) => line.replace(/\b(\d+[hms])+\b/g, 'T').split(/ {2,}/));

async function busyShell() {
  const shell = new Shell({ lease: true });
  const locks = await shell.connect({ owner: 'web', lease: '10m' });
  await locks.mutex('db:migrate').acquire({ note: 'adding an index' });
  await locks.semaphore('exports', { limit: 3 }).acquire({ permits: 2 });
  locks
    .mutex('db:migrate')
    .acquire()
    .catch(() => {});
  await queued(locks, 'db:migrate');
  return { shell, locks };
}

describe('list and show', SIDE_BY_SIDE, () => {
  it('list has a line for each holder, in aligned columns', async () => {
    const { shell } = await busyShell();
    const table = await shell.output('list');
    assert.deepEqual(cellsOf(table), [
      ['NAME', 'MODE', 'HOLDER', 'AGE', 'EXPIRES', 'WAITERS', 'NOTE'],
      ['db:migrate', 'exclusive', `web (${SELF})`, 'T', 'in T', '1', 'adding an index'],
      ['exports', '2 of 3', `web (${SELF})`, 'T', 'in T', '0', '-'],
    ]);
    const [header, ...rows] = table.trimEnd().split('\n');
    for (const row of rows) assert.equal(row.indexOf('in '), header.indexOf('EXPIRES'));
    assert.equal(cellsOf(await shell.output('list db:')).length, 2);
  });

  it('show tells of one lock', async () => {
    const { shell } = await busyShell();
    assert.deepEqual(cellsOf(await shell.output('show db:migrate')), [
      ['"db:migrate" has 1 holder, with 1 waiter.'],
      [''],
      ['MODE', 'HOLDER', 'AGE', 'EXPIRES', 'NOTE'],
      ['exclusive', `web (${SELF})`, 'T', 'in T', 'adding an index'],
    ]);
    assert.equal(await shell.output('show other'), '"other" is free.\n');
  });

  it('--json gives what the library gives', async () => {
    const { shell, locks } = await busyShell();
    const state = JSON.parse(JSON.stringify(await locks.inspect('exports')));
    assert.deepEqual(JSON.parse(await shell.output('show exports --json')), state);
    const [, { key, ...listed }] = JSON.parse(await shell.output('list --json'));
    assert.deepEqual(listed, state);
    assert.match(key, /^sem\.exports\./);
    assert.equal(await shell.output('list other --json'), '[]\n');
  });

  it('session locks show their process and note too', async () => {
    const shell = new Shell();
    const holder = await shell.hold('x --note hello');
    const [, row] = cellsOf(await shell.output('list'));
    assert.deepEqual(row, ['x', 'exclusive', `${hostname()}:${holder.child.pid}`, 'T', '-', '0', 'hello']);
    await holder.resume();
  });

  it('control characters are escaped, and JSON still reads back exactly', async () => {
    const shell = new Shell({ lease: true });
    const text = 'a\n\x1b[2J\x9b\u202e';
    await (await shell.connect({ owner: text })).mutex(text).acquire({ note: text });
    const escaped = String.raw`a\u000a\u001b[2J\u009b\u202e`;
    assert.equal((await shell.output('list')).split(escaped).length, 4);
    assert.match(await shell.output('show', text), /^[ -~\n]+$/);
    const json = await shell.output('list --json');
    assert.match(json, /^[ -~]+\n$/);
    assert.equal(JSON.parse(json)[0].holders[0].note, text);
  });

  it('on a terminal the table fits, wide characters too, and NO_COLOR is honoured', async () => {
    const shell = new Shell({ lease: true });
    const locks = await shell.connect();
    for (const name of ['鍵'.repeat(40), 'k'.repeat(40)])
      await locks.mutex(name).acquire({ note: 'n'.repeat(99) });
    assert.ok((await shell.terminal('holdfast list').done).stdout.startsWith(`${ESCAPE}[1mNAME`));
    const { stdout } = await shell.terminal('NO_COLOR=1 holdfast list', 80).done;
    assert.ok(!stdout.includes(ESCAPE));
    const [header, ...rows] = stdout.replaceAll('鍵', 'WW').trimEnd().split('\r\n');
    assert.equal(rows.length, 2);
    for (const row of rows) {
      assert.deepEqual([row.length, row.indexOf('exclusive'), row.at(-1)], [80, header.indexOf('MODE'), '…']);
    }
  });

  it('--watch redraws on a terminal until Ctrl-C', async () => {
    const shell = new Shell({ lease: true });
    const watch = shell.terminal('exec holdfast list --watch');
    await watch.prints(/No locks are in use/);
    await (await shell.connect()).mutex('newcomer').acquire();
    await watch.prints(RegExp(`No locks.*${ESCAPE}\\[H.*newcomer`, 's'));
    watch.type('\x03');
    assert.equal((await watch.done).status, 130);
  });

  it('--watch --json gives a line for each look, and a closed pipe ends it quietly', async () => {
    const { stdout, stderr } = await new Shell().script(
      '(holdfast list --watch --json; echo $? >&2) | head -n 2',
    ).done;
    assert.deepEqual([stdout, stderr], ['[]\n[]\n', '0\n']);
  });
});

describe('doctor, schema and init on files', SIDE_BY_SIDE, () => {
  it('doctor proves exclusion and leaves no lock', async () => {
    const shell = new Shell();
    const report = await shell.output('doctor');
    assert.match(report, /^ok +exclusion +a second connection was kept out/m);
    assert.match(report, /^ok +round trip +[\d.]+ ms/m);
    assert.match(report, /\nLocks work here.*\n$/);
    assert.equal(await shell.output('list'), '');
  });

  it('doctor begins with where the locks are', async () => {
    const shell = new Shell({ lease: true });
    const folder = `${shell.folder}/locks`;
    assert.deepEqual((await shell.output('doctor --namespace', 'shop ')).split('\n\n')[0].split('\n'), [
      'back end   file',
      `folder     ${folder}`,
      'engine     lease',
      'namespace  "shop "',
    ]);
    const { place } = JSON.parse(await shell.output('doctor --json'));
    assert.deepEqual(place, { folder, engine: 'lease', namespace: '' });
  });

  for (const url of ['memory:', 'memory:jobs']) {
    it(`${url} excludes no other command, so run warns and doctor exits 69`, async () => {
      const shell = new Shell({ url });
      const run = await shell.run('run x -- echo ran');
      assert.deepEqual([run.status, run.stdout], [0, 'ran\n']);
      assert.match(run.stderr, /^holdfast: memory: keeps locks inside one process.*\n$/);
      const { status, stdout } = await shell.run('doctor --json');
      const { ok, findings } = JSON.parse(stdout);
      assert.deepEqual([status, ok, findings[1].check, findings[1].level], [69, false, 'exclusion', 'error']);
    });
  }

  it('there is no schema, and init makes the folder', async () => {
    const shell = new Shell();
    assert.equal(await shell.output('schema --json'), '{"backend":"file","schema":null}\n');
    assert.match(await shell.output('init'), /locks" is ready/);
  });
});
