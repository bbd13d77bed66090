import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { connect } from '../../../src/index.ts';
import { isBusy } from '../../../src/testing/rig/expect.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import '../../support/simulators/oracle-driver.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { contest, open, withParams, won } from './contest.ts';
import { keysIn, NAME } from './vectors.ts';

const sqlserver = await new SqlserverSimulator().start();
const oracle = await new OracleSimulator().start();

/** The simulators know only our statements, so the second client is a plain holdfast with the original's key. */
async function tryNative(url: string, native, mode) {
  const locks = await connect(url);
  return (await locks.lock({ native }, mode).tryAcquire()) ? () => locks.close() : void (await locks.close());
}

for (const [library, { url }, native, readMode, updateMode] of [
  ['distributed-lock', sqlserver, keysIn('distributedlock/sqlserver')[0], 'shared', 'update'],
  ['sqlalchemy-dlock', sqlserver, keysIn('sqlalchemy-dlock/sqlserver')[0], 'shared', 'update'],
  [
    'distributed-lock',
    oracle,
    keysIn('distributedlock/oracle')[0],
    'intent-shared',
    'shared-intent-exclusive',
  ],
  ['sqlalchemy-dlock', oracle, BigInt(keysIn('sqlalchemy-dlock/oracle')[0]), 'shared'],
]) {
  describe(`${library} on ${new URL(url).protocol}, simulated`, () => {
    const ours = withParams(url, `interop=${library}`);
    const theirs = (mode) => tryNative(url, native, mode);
    contest(ours, { tryLock: () => theirs('exclusive'), tryShared: () => theirs(readMode) });
    if (!updateMode) return;

    it('shares its upgradeable mode', async (t) => {
      const { read, upgradeable } = (await open(t, ours)).readWrite(NAME);
      const release = await won(theirs(updateMode));
      await isBusy(upgradeable);
      await read.run(release, { timeout: 0 });
      await upgradeable.run(async (held) => {
        assert.equal(await theirs(updateMode), undefined);
        await (await won(theirs(readMode)))();
        await held.convert('exclusive');
        assert.equal(await theirs(readMode), undefined);
      });
    });
  });
}
