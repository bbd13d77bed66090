// An application may load both builds, one directly and one through a dependency.
const assert = require('node:assert/strict');
const { mkdtempSync } = require('node:fs');
const { join } = require('node:path');

async function main() {
  const names = (exported) => Object.keys(exported).sort();
  for (const name of process.argv.slice(2)) assert.deepEqual(names(require(name)), names(await import(name)));

  const copies = [await import('holdfast'), require('holdfast')];
  assert.notEqual(copies[0].LockError, copies[1].LockError);
  for (const { connect } of copies) {
    const error = await connect('').catch((thrown) => thrown);
    assert.equal(error.code, 'INVALID');
    for (const { LockError } of copies) {
      assert.ok(error instanceof LockError);
      assert.ok(!(new Error('other') instanceof LockError));
    }
  }

  // Each copy's core runs on the other copy's back end, and the two must exclude each other.
  const dir = mkdtempSync(join(process.cwd(), 'locks-'));
  for (const [name, options] of [
    ['memory', { name: 'two-copies' }],
    ['file', { dir }],
    ['file', { dir, engine: 'lease' }],
  ]) {
    const factories = [require(`holdfast/${name}`)[name], (await import(`holdfast/${name}`))[name]];
    const both = copies.map(({ createLocks }, index) => createLocks(factories[index](options)));
    for (const [mine, theirs] of [both, both.toReversed()]) {
      const held = await mine.mutex('job').acquire();
      const token = await held.fence();
      await assert.rejects(theirs.mutex('job').acquire({ timeout: 20 }), { code: 'TIMEOUT' });
      const next = theirs.mutex('job').run((successor) => successor.fence(), { timeout: '20s' });
      assert.equal(await held.release(), true);
      assert.ok((await next) > token);
    }
    await Promise.all(both.map((locks) => locks.close()));
  }
  console.log('ok');
}

main();
