const assert = require('node:assert/strict');
const { mkdtempSync } = require('node:fs');
const { resolve } = require('node:path');

const load = process.argv[2] === 'import' ? (name) => import(name) : require;

async function main() {
  const { connect } = await load('holdfast');
  for (const url of ['memory:shared', `file://${resolve(mkdtempSync('locks-'))}`]) {
    const [mine, theirs] = [await connect(url), await connect(url)];
    const tryTheirs = () => theirs.mutex('job').tryRun(() => 'done');
    await mine.mutex('job').run(async (held) => {
      assert.ok(Number.isSafeInteger(await held.fence()));
      assert.deepEqual(await tryTheirs(), { ran: false });
    });
    assert.deepEqual(await tryTheirs(), { ran: true, value: 'done' });
    await Promise.all([mine.close(), theirs.close()]);
  }
  console.log('ok');
}

main();
