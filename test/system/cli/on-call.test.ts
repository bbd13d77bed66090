// Servers: postgres, mysql, redis

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { loadRelease1 } from '../../support/release.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { until } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { Shell, SIDE_BY_SIDE } from './shell.ts';

const PASSWORD = 'hunter2';
const [postgres, mysql, redis] = await Promise.all([
  startPostgres(),
  startMysql(),
  startRedis({ password: PASSWORD }),
]);

describe('finding a lock', SIDE_BY_SIDE, () => {
  for (const [server, { url }] of Object.entries({ postgres, mysql })) {
    it(`${server}: a session lock shows by name and by key, and ends by its key`, async () => {
      const shell = new Shell({ url });
      const locks = await shell.connect({ namespace: 'shop' });
      const holder = await shell.hold('Migrate --namespace shop --owner deploy --note index');
      await until('its label', async () => (await locks.inspect('Migrate')).holders[0]?.note === 'index');
      assert.match(await shell.output('list -A'), /^shop +Migrate +exclusive +deploy .* \d+s .* index$/m);
      assert.match(await shell.output('show Migrate'), /deploy .* holds that name in namespace "shop"/);
      const [{ key }] = JSON.parse(await shell.output('list --json'));
      assert.doesNotMatch(await shell.output('show --', key), /free/);
      await shell.fails(64, /is the key of a lock in use/, 'release --force --', key);
      assert.match(await shell.output('show --key', key), /"Migrate" in namespace "shop" has 1 holder/);
      assert.match(await shell.output('release --force --kill-session --key', key), /^Ended 1 hold/);
      assert.equal((await holder.done).status, 76);

      // Release 1 publishes no names, so its key is all there is.
      const old = await (await (await loadRelease1('holdfast')).connect(url)).mutex('Old').acquire();
      const [unnamed] = JSON.parse(await shell.output('list --json'));
      assert.equal(unnamed.name, undefined);
      assert.match(await shell.output('release --force --kill-session --key', unnamed.key), /^Ended 1 hold/);
      await old.release();

      const native = await shell.hold('--key 42');
      await shell.fails(75, /could not take/, 'run --key 42 -n -- true');
      assert.match(await shell.output('release --key 42 --force --kill-session'), /^Ended 1 hold/);
      assert.equal((await native.done).status, 76);
    });
  }

  it('show creates no table and sees the other engine, of which cron hears nothing', async () => {
    await postgres.query('CREATE DATABASE mixed');
    const url = postgres.url.replace(/postgres$/, 'mixed');
    const [sessions, leases] = [new Shell({ url }), new Shell({ url: `${url}?engine=lease` })];
    assert.equal(await sessions.output('show x'), '"x" is free.\n');
    assert.equal((await sessions.run('list --url', `${leases.url}&createSchema=false`)).status, 69);
    await leases.output('acquire x --lease 1h --owner ci');
    assert.match(await sessions.output('show x'), /ci .* holds that name with \?engine=lease/);
    assert.deepEqual(await sessions.run('run x -- true'), { status: 0, stdout: '', stderr: '' });
    assert.match(
      (await sessions.terminal('holdfast run x -- true').done).stdout,
      /holdfast: other clients use/,
    );
  });

  it("doctor calls Redis's key prefix a prefix", async () => {
    assert.match(await new Shell(redis).output('doctor'), /^prefix +holdfast:$/m);
  });

  for (const [server, options] of Object.entries({ redis, files: { lease: true as const } })) {
    it(`${server}: a lease of another namespace`, async () => {
      const shell = new Shell(options);
      await shell.output('acquire x --lease 1h --namespace shop');
      const [{ key, namespace }] = JSON.parse(await shell.output('list --all-namespaces --json'));
      assert.equal(namespace, 'shop');
      assert.match(await shell.output('release --force --key', key), /^Ended 1 hold/);
    });
  }
});

describe('secrets', SIDE_BY_SIDE, () => {
  it("the servers' own password variables", async () => {
    await mysql.query(`CREATE USER app IDENTIFIED BY '${PASSWORD}'`);
    const shell = new Shell();
    Object.assign(shell.env, { MYSQL_PWD: PASSWORD, REDISCLI_AUTH: PASSWORD });
    await shell.output('run secret -c true --url', `redis://${new URL(redis.url).host}`);
    await shell.output(
      'run secret -c true --url',
      `mysql://app@${new URL(mysql.url).host}/information_schema?allowPublicKeyRetrieval=true`,
    );
  });

  it('a .env file from Windows is read, and is not passed on to the command', async () => {
    const shell = new Shell();
    const text = `\ufeff# app\r\nDIR=there\r\nexport DB = "file:\${DIR}" # locks\r\nHOLDFAST_NAMESPACE='a#b'\r\n`;
    writeFileSync(join(shell.folder, '.env'), text, 'utf16le');
    const line = 'echo "[$DB$HOLDFAST_NAMESPACE]"; echo file:there | holdfast list -A --url-file /dev/stdin';
    assert.match(await shell.output('run x --dotenv .env --url-env DB -c', line), /^\[\]\n.*\na#b +x /);
    delete shell.env.HOLDFAST_URL;
    await shell.fails(64, /does not set HOLDFAST_URL/, 'run x --dotenv .env -- true');
    writeFileSync(join(shell.folder, '.env'), '\nHOLDFAST_URL="file:\n');
    await shell.fails(64, /line 2 of ".env"/, 'run x --dotenv .env -- true');
  });
});
