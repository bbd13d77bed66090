// An application may load both builds, one directly and one through a dependency.
const assert = require('node:assert/strict');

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
  console.log('ok');
}

main();
